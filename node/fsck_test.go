package node

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
)

func TestRepairLeavesALedgerThatIsOnlyOutOfReach(t *testing.T) {
	h, disk := &Home{Dir: t.TempDir(), Network: &p2p.Network{Genesis: sim.NewGenesis()}}, filepath.Join(t.TempDir(), "disk")
	if err := os.Symlink(filepath.Join(disk, LedgerFile), h.Path(LedgerFile)); err != nil {
		t.Skip(err)
	}
	if result, err := h.checkFile(t.Context()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with its disk unmounted: %+v, %v", result, err)
	}
	// The disk may also go between the check and the rebuilding.
	if err := h.rebuildLedger(t.Context(), p2p.RoleMirror); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("rebuilding: %v", err)
	}
	if err := errors.Join(os.Mkdir(disk, 0o700), must.Get(store.Open(filepath.Join(disk, LedgerFile), h.Network.Genesis)).Close()); err != nil {
		t.Fatal(err)
	}
	if result, err := h.Check(t.Context(), true); err != nil || !result.Clean || result.Rebuilt {
		t.Errorf("with its disk back: %+v, %v", result, err)
	}
}
