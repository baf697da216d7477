//go:build s3 && linux

package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/versity/versitygw/tests/integration"

	"github.com/storna/storna/internal/plumbing/must"
)

// listBuckets is TestListBuckets with the two tests that need other users last, since the buckets that they leave would fail the rest.
func listBuckets(state *integration.TestState) {
	for _, test := range []integration.IntTest{
		integration.ListBuckets_with_prefix, integration.ListBuckets_invalid_max_buckets, integration.ListBuckets_truncated,
		integration.ListBuckets_success, integration.ListBuckets_empty_success, integration.ListBuckets_as_user, integration.ListBuckets_as_admin,
	} {
		state.Run(test)
	}
}

// The manual lists the tests that do not pass, and this holds it to that: no more, and no fewer.
func TestVersitysIntegrationGroups(t *testing.T) {
	l := newLab(t, "--storage", "1", "--period", "3s")
	s := l.serve("--data", "1", "--parity", "0")
	conf := integration.NewS3Conf(integration.WithAccess(access), integration.WithSecret(secret), integration.WithRegion(defaults.Region), integration.WithEndpoint(s.url))

	// The suite reports only by printing.
	printed, stdout, stderr := must.Get(os.Create(l.path("printed"))), os.Stdout, os.Stderr
	os.Stdout, os.Stderr = printed, printed
	for _, group := range []func(*integration.TestState){
		listBuckets, integration.TestCreateBucket, integration.TestHeadBucket, integration.TestDeleteBucket, integration.TestGetBucketLocation,
		integration.TestPutObject, integration.TestGetObject, integration.TestHeadObject, integration.TestGetObjectAttributes, integration.TestCopyObject,
		integration.TestDeleteObject, integration.TestDeleteObjects, integration.TestListObjects, integration.TestListObjectsV2,
		integration.TestCreateMultipartUpload, integration.TestUploadPart, integration.TestUploadPartCopy, integration.TestListParts,
		integration.TestListMultipartUploads, integration.TestAbortMultipartUpload, integration.TestCompleteMultipartUpload,
		integration.TestAuthentication, integration.TestPresignedAuthentication, integration.TestNotImplementedActions,
		integration.TestUnsignedStreaminPayloadTrailer, integration.TestSignedStreaminPayload, integration.TestSignedStreaminPayloadTrailer,
	} {
		state := integration.NewTestState(t.Context(), conf, false)
		group(state)
		state.Wait()
	}
	os.Stdout, os.Stderr = stdout, stderr
	check(t, printed.Close())

	_, exceptions, _ := strings.Cut(string(must.Get(os.ReadFile("../../docs/s3.md"))), "### versitygw's tests")
	exceptions, _, _ = strings.Cut(exceptions, "\n#")
	excused := map[string]bool{}
	for _, name := range regexp.MustCompile("`([A-Z][A-Za-z0-9]+_\\w+)`").FindAllStringSubmatch(exceptions, -1) {
		excused[name[1]] = true
	}
	failed := map[string]bool{}
	for _, line := range regexp.MustCompile(`FAIL \x1b\[0m(\w+)(.*)`).FindAllStringSubmatch(string(must.Get(os.ReadFile(printed.Name()))), -1) {
		if failed[line[1]] = true; !excused[line[1]] {
			t.Error(line[1] + line[2])
		}
	}
	for name := range excused {
		if !failed[name] {
			t.Errorf("the manual lists %s, which does not fail", name)
		}
	}
	passed, ran := int(integration.PassCount.Load()), int(integration.RunCount.Load())
	if t.Logf("%d of %d passed", passed, ran); passed < 300 || passed+len(failed) != ran {
		t.Errorf("%d failed, and the rest ended with no verdict", len(failed))
	}
	l.flush()
}
