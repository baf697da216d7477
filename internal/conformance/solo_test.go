package conformance

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/storna/storna/internal/must"
	"github.com/storna/storna/internal/solo"
)

func TestOldSoloFilesGoOn(t *testing.T) {
	dir := t.TempDir()
	must.Get(0, os.CopyFS(dir, os.DirFS(filepath.Join(fixtures, "solo"))))
	for _, scheme := range []solo.Scheme{solo.Storna, solo.Basic, solo.Compact} {
		name := filepath.Join(dir, string(scheme))
		v, proof := must.Get(solo.OpenVerifier(name+".verifier", scheme)), must.Get(os.ReadFile(name+".proof"))
		defer v.Close()
		if result := must.Get(v.Verify(proof, time.Now(), time.Time{})); result.Verdict != "pass" {
			t.Errorf("%+v", result)
		}
		if scheme == solo.Basic {
			continue // its prover's file has the form of storna's
		}
		must.Get(solo.Prove(t.Context(), solo.Task{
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
