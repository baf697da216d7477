package solo

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
)

func TestOldSoloFilesGoOn(t *testing.T) {
	dir := t.TempDir()
	must.Get(0, os.CopyFS(dir, os.DirFS("../../testdata/format-1/solo")))
	for _, scheme := range []Scheme{Storna, Basic, Compact} {
		name := filepath.Join(dir, string(scheme))
		v, proof := must.Get(OpenVerifier(name+".verifier", scheme)), must.Get(os.ReadFile(name+".proof"))
		defer v.Close()
		if result := must.Get(v.Verify(proof, time.Now(), time.Time{})); result.Verdict != "pass" {
			t.Errorf("%+v", result)
		}
		if scheme == Basic {
			continue // its prover's file has the form of storna's
		}
		must.Get(Prove(t.Context(), Task{
			File: filepath.Join(dir, "file"), Kit: name + ".prover", Challenge: name + ".challenge", Notify: func(string) {},
			Deliver: func(again []byte) error {
				if !bytes.Equal(again, proof) {
					t.Errorf("%s now makes another proof", scheme)
				}
				return nil
			},
		}))
	}
}
