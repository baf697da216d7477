//go:build s3 && linux

package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/md5"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/storna/storna/internal/plumbing/must"
)

// certify writes a certificate for loopback, and returns a client that trusts only it.
func (u user) certify() *http.Client {
	key := must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must.Get(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	u.write("cert.pem", certificate)
	u.write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must.Get(x509.MarshalPKCS8PrivateKey(key))}))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
}

var oddKeys = []string{
	"a", "a/b", "a/", "a//b", "/", "//", "/a", ".", "..", "../up", "../../../up", "a/../../up", "a/./b", "./", "x/..", "-", "a b+c", "100%", "%2F", "q?versionId=1",
	"\x01control\r\n", "nul\x00", "é/日本", "back\\slash", ".s3-keys/a", strings.Repeat("n", 300), strings.Repeat("é", 512),
}

// Over TLS the SDK sends its checksums in trailers.
func TestTheSDKOverTLS(t *testing.T) {
	t.Parallel()
	l, ctx, bucket := newLab(t, "--storage", "3", "--period", "2s"), t.Context(), aws.String("sdk")
	web := l.certify()
	s := l.serve("--tls-cert", "cert.pem", "--tls-key", "key.pem")
	trust := func() { s.Client = s3.New(s.Options(), func(o *s3.Options) { o.HTTPClient = web }) }
	trust()
	s.create("sdk")
	for _, key := range oddKeys {
		check(t, s.put("sdk", key, []byte(key)))
	}
	film := noise(1, 20<<20)
	must.Get(transfermanager.New(s.Client).UploadObject(ctx, &transfermanager.UploadObjectInput{Bucket: bucket, Key: aws.String("../film"), Body: bytes.NewReader(film)}))
	must.Get(s.PutObject(ctx, &s3.PutObjectInput{
		Bucket: bucket, Key: aws.String("page"), Body: strings.NewReader("0123456789"), ContentType: aws.String("text/html"), ContentEncoding: aws.String("identity"), Metadata: map[string]string{"mtime": "5"},
	}))
	keys := slices.Sorted(slices.Values(append([]string{"../film", "page"}, oddKeys...)))

	look := func() {
		var listed []string
		for pages := s3.NewListObjectsV2Paginator(s, &s3.ListObjectsV2Input{Bucket: bucket, MaxKeys: aws.Int32(2), EncodingType: types.EncodingTypeUrl}); pages.HasMorePages(); {
			for _, o := range must.Get(pages.NextPage(ctx)).Contents {
				listed = append(listed, must.Get(url.QueryUnescape(*o.Key)))
			}
		}
		if !slices.Equal(listed, keys) {
			t.Fatalf("listed %q", listed)
		}
		for _, key := range oddKeys {
			s.want("sdk", key, []byte(key))
			copied := must.Get(s.CopyObject(ctx, &s3.CopyObjectInput{Bucket: bucket, Key: aws.String("../copy"), CopySource: aws.String("sdk/" + url.QueryEscape(key))}))
			link := must.Get(s3.NewPresignClient(s.Client).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: &key}))
			response, err := web.Get(link.URL)
			check(t, err)
			if got := must.Get(io.ReadAll(response.Body)); response.Body.Close() != nil || string(got) != key || *copied.CopyObjectResult.ETag != fmt.Sprintf(`"%x"`, md5.Sum(got)) {
				t.Errorf("%q, presigned: %.200q", key, got)
			}
		}
		check(t, s.delete("sdk", "../copy"))
		whole := must.Get(transfermanager.New(s.Client).GetObject(ctx, &transfermanager.GetObjectInput{Bucket: bucket, Key: aws.String("../film")}))
		middle := must.Get(s.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: aws.String("../film"), Range: aws.String("bytes=8388000-12000000")}))
		if !bytes.Equal(must.Get(io.ReadAll(whole.Body)), film) || !bytes.Equal(must.Get(io.ReadAll(middle.Body)), film[8388000:12000001]) {
			t.Error("the film has other bytes")
		}
		head := must.Get(s.HeadObject(ctx, &s3.HeadObjectInput{Bucket: bucket, Key: aws.String("page"), ChecksumMode: types.ChecksumModeEnabled}))
		if *head.ContentType != "text/html" || *head.ContentEncoding != "identity" || head.Metadata["mtime"] != "5" || aws.ToString(head.ChecksumCRC32) != "poTHxg==" {
			t.Errorf("%+v", head)
		}
		_, err := s.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: aws.String("page"), IfModifiedSince: head.LastModified})
		wantCode(t, "unmodified", err, "NotModified")
		_, err = s.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("page"), IfNoneMatch: aws.String("*")})
		wantCode(t, "only if absent", err, "PreconditionFailed")
		_, err = s.CopyObject(ctx, &s3.CopyObjectInput{Bucket: bucket, Key: aws.String("page"), CopySource: aws.String("sdk/a"), IfMatch: aws.String(`"other"`)})
		wantCode(t, "a copy onto another version", err, "PreconditionFailed")
	}
	look()
	l.flush()
	web = l.certify()
	trust()
	look()
	l.flush() // an update may have fallen between the copy and its deletion

	check(t, os.MkdirAll(l.path("one/two/three"), 0o755))
	l.run(0, "stornad", "get", "sdk", "one/two/three/out")
	inside, all := strings.Count(l.run(0, "find", "one/two/three/out", "-type", "f", "-printf", "."), "."), len(l.run(0, "find", "one", "-type", "f", "-printf", "."))
	if inside != len(keys) || all != inside || string(must.Get(os.ReadFile(l.path("one/two/three/out/a/b")))) != "a/b" {
		t.Errorf("get wrote %d files, %d of them in its folder, for %d keys", all, inside, len(keys))
	}
}

// send makes a request that no SDK would, and signs it if told to.
func (s *server) send(method, path string, signed bool, body string, headers ...string) (int, string) {
	request := must.Get(http.NewRequestWithContext(s.t.Context(), method, s.url+path, strings.NewReader(body)))
	request.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	if signed {
		signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
		check(s.t, signer.SignHTTP(s.t.Context(), aws.Credentials{AccessKeyID: access, SecretAccessKey: secret}, request, request.Header.Get("X-Amz-Content-Sha256"), "s3", defaults.Region, time.Now()))
	}
	response, err := http.DefaultClient.Do(request)
	check(s.t, err)
	defer response.Body.Close()
	return response.StatusCode, string(must.Get(io.ReadAll(response.Body)))
}

func TestWhatIsRefusedChangesNothing(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "1", "--period", "2s")
	s := l.serve()
	s.create("kept")
	s.create("empty")
	check(t, s.put("kept", "k", []byte("kept")))
	refused := func(want int, method, path string, signed bool, headers ...string) {
		t.Helper()
		if status, said := s.send(method, path, signed, map[bool]string{true: "other"}[method == "PUT"], headers...); status != want {
			t.Errorf("%s %s %q: %d, want %d: %s", method, path, headers, status, want, said)
		}
		s.want("kept", "k", []byte("kept"))
	}
	for _, method := range []string{"GET", "HEAD", "PUT", "POST", "DELETE", "OPTIONS", "PATCH"} {
		for _, path := range []string{"/", "/kept", "/absent", "/kept/k", "/kept/..", "/kept/k?uploads", "/metrics", "/list-users"} {
			refused(http.StatusForbidden, method, path, false)
		}
	}
	forged := "AWS4-HMAC-SHA256 Credential=" + access + time.Now().UTC().Format("/20060102") + "/us-east-1/s3/aws4_request, SignedHeaders=host;x-amz-content-sha256;x-amz-date, Signature=" + strings.Repeat("0", 64)
	for _, path := range []string{"/kept/k", "/kept/.."} {
		refused(http.StatusForbidden, "PUT", path, false, "Authorization", forged, "X-Amz-Date", time.Now().UTC().Format("20060102T150405Z"))
	}
	// A link for one odd key opens no other, though both go through under one stand-in.
	link := must.Get(s3.NewPresignClient(s.Client).PresignPutObject(t.Context(), &s3.PutObjectInput{Bucket: aws.String("kept"), Key: aws.String("../a")}))
	refused(http.StatusForbidden, "PUT", strings.Replace(strings.TrimPrefix(link.URL, s.url), "../a", "../b", 1), false)

	for _, header := range [][]string{
		{"X-Amz-Acl", "public-read"}, {"X-Amz-Grant-Read", "id=x"}, {"X-Amz-Storage-Class", "GLACIER"}, {"X-Amz-Server-Side-Encryption", "aws:kms"},
		{"X-Amz-Server-Side-Encryption-Customer-Algorithm", "AES256"}, {"X-Amz-Object-Lock-Legal-Hold", "ON"}, {"X-Amz-Write-Offset-Bytes", "4"},
	} {
		refused(http.StatusNotImplemented, "PUT", "/kept/k", true, header...)
	}
	for _, request := range []string{"PUT /kept/k?renameObject", "PUT /kept/k?encryption", "DELETE /kept/k?annotation", "DELETE /empty?metadataTable", "PUT /other?abac", "GET /kept?versions", "GET /kept?policy", "DELETE /kept/k?tagging"} {
		method, path, _ := strings.Cut(request, " ")
		if status, said := s.send(method, path, true, ""); status != http.StatusNotImplemented {
			t.Errorf("%s: %d: %s", request, status, said)
		}
	}
	refused(http.StatusBadRequest, "PUT", "/kept/k", true, "X-Amz-Content-Sha256", strings.Repeat("0", 64))
	refused(http.StatusBadRequest, "PUT", "/kept/k", true, "X-Amz-Checksum-Crc32", "AAAAAA==")
	refused(http.StatusBadRequest, "PUT", "/kept/k", true, "Content-Md5", "AAAAAAAAAAAAAAAAAAAAAA==")
	refused(http.StatusBadRequest, "DELETE", "/kept/k?versionId=3", true)
	refused(http.StatusBadRequest, "PUT", "/kept/%FF", true)
	if status, body := s.send("GET", "/kept/k", true, "", "Range", "bytes=1-", "If-Range", `"other"`); status != http.StatusOK || body != "kept" {
		t.Errorf("a range of another version: %d, %q", status, body)
	}

	chunked := []string{"X-Amz-Content-Sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "X-Amz-Decoded-Content-Length", "5", "Content-Encoding", "aws-chunked"}
	unsigned := []string{"X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER", "X-Amz-Decoded-Content-Length", "5", "X-Amz-Trailer", "x-amz-checksum-crc32"}
	for body, headers := range map[string][]string{
		"5;chunk-signature=" + strings.Repeat("0", 64) + "\r\nother": chunked, "5;chunk-signature=" + strings.Repeat("0", 64) + "\r\nother\r\n": chunked,
		"-1;chunk-signature=" + strings.Repeat("0", 64) + "\r\nother": chunked, "5\r\nother": unsigned, "5\r\nother\r\n": unsigned, "5\r\nother\r\n0\r\n": unsigned,
	} {
		if status, _ := s.send("PUT", "/kept/k", true, body, headers...); status/100 != 4 {
			t.Errorf("%q: %d", body, status)
		}
	}
	// A presigned URL carries headers as arguments.
	refused(http.StatusNotImplemented, "PUT", "/kept/k?x-amz-copy-source=kept%2Fk", true)
	refused(http.StatusNotImplemented, "PUT", "/kept/k?x-amz-acl=public-read", true)
	refused(http.StatusBadRequest, "PUT", "/kept/k?x-amz-checksum-crc32=BBBBBA%3D%3D", true)
	refused(http.StatusBadRequest, "PUT", "/kept/k?x-amz-meta-a="+strings.Repeat("1", 2048), true)
	s.send("PUT", "/kept/described?x-amz-meta-a=1&x-amz-tagging=b%3D2", true, "")
	if head := must.Get(s.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: aws.String("kept"), Key: aws.String("described")})); head.Metadata["a"] != "1" || aws.ToInt32(head.TagCount) != 1 {
		t.Error(head.Metadata, aws.ToInt32(head.TagCount))
	}

	// A body that is cut off stores nothing, with no checksum to tell by.
	for _, size := range []int{20_000, 2 << 20} {
		link = must.Get(s3.NewPresignClient(s.Client).PresignPutObject(t.Context(), &s3.PutObjectInput{Bucket: aws.String("kept"), Key: aws.String("k")}))
		conn := must.Get(net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))).(*net.TCPConn)
		fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n\r\n%s", strings.TrimPrefix(link.URL, s.url), conn.RemoteAddr(), size, noise(1, size-1))
		check(t, conn.CloseWrite())
		if said := string(must.Get(io.ReadAll(conn))); conn.Close() != nil || !strings.Contains(said, "IncompleteBody") {
			t.Error(said)
		}
	}
	s.want("kept", "k", []byte("kept"))
	if names := must.Get(s.ListBuckets(t.Context(), nil)).Buckets; len(names) != 2 {
		t.Error(names)
	}
	if said := l.run(exitInput, "stornad-s3", "--listen", "127.0.0.1:0"); !strings.Contains(said, "another stornad-s3 is using this home") {
		t.Error(said)
	}

	// A write that outlasts SIGTERM's grace is not acknowledged behind the flush.
	link = must.Get(s3.NewPresignClient(s.Client).PresignPutObject(t.Context(), &s3.PutObjectInput{Bucket: aws.String("kept"), Key: aws.String("slow")}))
	l.flush()
	conn := must.Get(net.Dial("tcp", strings.TrimPrefix(s.url, "http://")))
	defer conn.Close()
	fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: %s\r\nContent-Length: 100000\r\n\r\n%s", strings.TrimPrefix(link.URL, s.url), conn.RemoteAddr(), noise(1, 99_999))
	await(t, "the write has its room", func() bool { return l.status().Used > 0 })
	check(t, l.net.Stop(t.Context(), "time-0"))
	check(t, s.put("kept", "staged", nil))
	check(t, s.cmd.Process.Signal(syscall.SIGTERM))
	await(t, "the flush has begun", func() bool { return strings.Contains(s.said(), "sending what is staged") })
	fmt.Fprint(conn, "x")
	if said, _ := io.ReadAll(conn); len(said) > 0 {
		t.Errorf("%s", said)
	}
}
