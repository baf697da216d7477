package durable_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
)

func TestAFailedWriteLeavesAWholeFile(t *testing.T) {
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		dir := t.TempDir()
		path := filepath.Join(dir, "key")
		if err := durable.WriteFile(path, []byte("old"), 0o600); err != nil {
			t.Fatal(err)
		}
		err := disk.WriteFile(path, []byte("new"), 0o600)
		got, _ := os.ReadFile(path)
		if string(got) != "new" && (err == nil || string(got) != "old") {
			t.Errorf("the file holds %q after %v", got, err)
		}
		if left, _ := os.ReadDir(dir); len(left) != 1 {
			t.Errorf("left behind: %v", left)
		}
	})
}
