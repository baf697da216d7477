package main

import (
	"archive/zip"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	static "github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
)

// The release 1e79c21 wrote these homes, by the commands in homes.sh beside them.
// Its gateway was killed while the only storage node was stopped.
const releasedHomes = "../../testdata/format-2/homes.zip"

// numberedLines is what seq prints.
func numberedLines(count int) string {
	var lines strings.Builder
	for number := 1; number <= count; number++ {
		fmt.Fprintln(&lines, number)
	}
	return lines.String()
}

// startReleasedHomes runs the fixture's nodes on new ports, and returns the owner's home.
func startReleasedHomes(ctx context.Context, t *testing.T) home {
	dir := t.TempDir()
	zipped := must.Get(zip.OpenReader(releasedHomes))
	defer zipped.Close()
	if err := os.CopyFS(dir, zipped); err != nil {
		t.Fatal(err)
	}
	// A multipart upload is freed once its files are a week old.
	for _, path := range must.Get(filepath.Glob(filepath.Join(dir, "owner/s3/staging/uploads/*/*"))) {
		if err := os.Chtimes(path, time.Time{}, time.Now()); err != nil {
			t.Fatal(err)
		}
	}
	// The ports that the homes remember may belong to other programs by now.
	var bootstrap []string
	open := func(name string) *node.Home {
		if err := os.Remove(filepath.Join(dir, name, "peers.json")); err != nil {
			t.Fatal(err)
		}
		h := must.Get(node.Open(filepath.Join(dir, name)))
		h.Network.Bootstrap = bootstrap
		return h
	}
	for _, name := range []string{"time-0", "storage-0"} {
		h := open(name)
		config := must.Get(h.Config())
		config.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
		config.HTTP = ""
		running := must.Get(h.Start(ctx, config, node.RunOptions{}))
		t.Cleanup(func() { _ = running.Close() })
		bootstrap = append(bootstrap, running.Status().Addresses...)
	}
	owner := open("owner")
	if err := os.WriteFile(owner.Path(node.NetworkFile), owner.Network.Encode(), 0o644); err != nil {
		t.Fatal(err)
	}
	return home{owner}
}

// serveReleasedHome runs the gateway with the home's own credentials. stop ends it as a signal does, which flushes.
func serveReleasedHome(ctx context.Context, t *testing.T, h home) (sdk *s3.Client, stop func() error) {
	t.Setenv(accessVariable, "")
	t.Setenv(secretVariable, "")
	keys, _, err := h.credentials()
	if err != nil {
		t.Fatal(err)
	}
	before := must.Get(h.settings())
	command := new(app).root()
	command.SetArgs([]string{"--home", h.Dir, "--listen", "127.0.0.1:0", "--data", "1", "--parity", "0"})
	serving, signal := context.WithCancel(ctx)
	ended := make(chan struct{})
	var failure error
	go func() {
		defer close(ended)
		failure = command.ExecuteContext(serving)
	}()
	stop = func() error {
		signal()
		<-ended
		return failure
	}
	t.Cleanup(func() { _ = stop() })
	for must.Get(h.settings()).Token == before.Token {
		if !latest.Sleep(ctx, 20*time.Millisecond) {
			t.Fatal("the gateway did not start:", stop())
		}
	}
	return s3.New(s3.Options{
		Region:       before.Region,
		BaseEndpoint: aws.String(must.Get(h.settings()).URL),
		Credentials:  static.NewStaticCredentialsProvider(keys.AccessKey, keys.SecretKey, ""),
	}), stop
}

func objectsOf(ctx context.Context, sdk *s3.Client, bucket string) map[string]string {
	objects := map[string]string{}
	for _, listed := range must.Get(sdk.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: &bucket})).Contents {
		object := must.Get(sdk.GetObject(ctx, &s3.GetObjectInput{Bucket: &bucket, Key: listed.Key}))
		objects[*listed.Key] = string(must.Get(io.ReadAll(object.Body)))
		_ = object.Body.Close()
	}
	return objects
}

func filesOf(ctx context.Context, snapshot *client.Snapshot) map[string]string {
	files := map[string]string{}
	for _, file := range snapshot.Files() {
		if file.Mode.IsRegular() {
			var contents strings.Builder
			must.Get(snapshot.Copy(ctx, &contents, file.Path))
			files[file.Path] = contents.String()
		}
	}
	return files
}

func TestReleasedGatewayGoesOn(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	h := startReleasedHomes(ctx, t)
	sdk, stop := serveReleasedHome(ctx, t, h)
	// The bucket's last snapshot also has the key "deleted", whose deletion is staged.
	want := map[string]map[string]string{
		"bucket": {
			"large":          numberedLines(30000),
			"notes/sent.txt": "sent\n",
			"replaced":       "staged",
			"staged/large":   numberedLines(20000),
		},
		"unsent": {"only": "in a bucket that is only staged"},
	}

	t.Run("objects read back", func(t *testing.T) {
		for bucket, objects := range want {
			got := objectsOf(ctx, sdk, bucket)
			if !maps.Equal(got, objects) {
				t.Errorf("%s has %.40q", bucket, got)
			}
		}
	})
	t.Run("objects keep their metadata", func(t *testing.T) {
		for key, given := range map[string]string{"notes/sent.txt": "text/plain green", "staged/large": "text/csv red"} {
			head := must.Get(sdk.HeadObject(ctx, &s3.HeadObjectInput{Bucket: aws.String("bucket"), Key: &key}))
			got := aws.ToString(head.ContentType) + " " + head.Metadata["colour"]
			if got != given {
				t.Errorf("%s has %q", key, got)
			}
		}
	})
	t.Run("a multipart upload can be completed", func(t *testing.T) {
		bucket := aws.String("bucket")
		uploads := must.Get(sdk.ListMultipartUploads(ctx, &s3.ListMultipartUploadsInput{Bucket: bucket})).Uploads
		if len(uploads) != 1 {
			t.Fatalf("the uploads are %+v", uploads)
		}
		key, id := uploads[0].Key, uploads[0].UploadId
		var done types.CompletedMultipartUpload
		for _, part := range must.Get(sdk.ListParts(ctx, &s3.ListPartsInput{Bucket: bucket, Key: key, UploadId: id})).Parts {
			done.Parts = append(done.Parts, types.CompletedPart{PartNumber: part.PartNumber, ETag: part.ETag})
		}
		request := &s3.CompleteMultipartUploadInput{Bucket: bucket, Key: key, UploadId: id, MultipartUpload: &done}
		must.Get(sdk.CompleteMultipartUpload(ctx, request))
		want["bucket"]["multipart"] = "the only part"
	})
	t.Run("staged writes reach the network", func(t *testing.T) {
		if err := stop(); err != nil {
			t.Fatal(err)
		}
		owner := must.Get(h.Client(client.Config{}))
		defer owner.Close()
		for bucket, objects := range want {
			got := filesOf(ctx, must.Get(owner.Open(ctx, bucket)))
			if !maps.Equal(got, objects) {
				t.Errorf("%s has %.40q", bucket, got)
			}
		}
	})
}
