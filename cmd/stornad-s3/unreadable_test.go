//go:build s3 && linux

package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
)

func TestListBucketsBesideAnUnreadableVolume(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "1", "--period", "1s")
	l.write("photos/beach.jpg", noise(1, 100))
	l.run(0, "stornad", "put", "photos")
	memory := must.Get(filepath.Glob(filepath.Join(l.home, "client-*")))[0]
	newerRecord := codec.File[int]{Kind: "volume-record", Version: 2}.Encode(0)
	check(t, os.WriteFile(filepath.Join(memory, strings.Repeat("0", 64)+".volume"), newerRecord, 0o600))

	listed, err := l.serve().ListBuckets(t.Context(), nil)
	check(t, err)
	if len(listed.Buckets) != 1 || *listed.Buckets[0].Name != "photos" {
		t.Errorf("%+v", listed.Buckets)
	}
}
