package dealing

import (
	"testing"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// A stranger's root can make a keeper's repair end with nothing to sign.
func TestADraftThatRevisesNothingIsAnError(t *testing.T) {
	d := New(lookup.Config{Genesis: sim.NewGenesis()}, nil)
	if _, err := d.revise(&lookup.Volume{Volume: &audit.Volume{}}, Draft{}); err == nil {
		t.Error("it was signed")
	}
}
