package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
)

// A CheckResult is what a check of a home's ledger and chunks found.
type CheckResult struct {
	Clean bool `json:"clean"`
	// Slots counts the slots found sound, up to the first damage.
	Slots        uint64 `json:"slots"`
	LedgerDamage string `json:"ledger_damage,omitempty"`
	// Rebuilt says that the ledger's file was made anew.
	Rebuilt bool `json:"rebuilt"`
	// Chunks is nil if the home stores none, or its ledger is too damaged to say which.
	Chunks *storagenode.CheckResult `json:"chunks,omitempty"`
}

// Check verifies the home's whole ledger and reads every chunk. The node may be running.
//
// With repair the node must be stopped. A damaged ledger is then rebuilt, with
// all its indexes, from its own sound slots and the peers'. Only an owner can rebuild chunks.
func (h *Home) Check(ctx context.Context, repair bool) (*CheckResult, error) {
	process, running := h.Process()
	if running && !repair {
		return askNode[*CheckResult](ctx, h, process, methodCheck)
	}
	if h.lacks(LedgerFile) && process.Role == "" {
		return nil, fault.Inputf("no node has run in %s, so there is nothing to check; `stornad audit` checks a volume", h.Dir)
	}
	unlock, err := h.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	result, err := h.checkFile(ctx)
	if err != nil || !repair || result.LedgerDamage == "" {
		return result, err
	}
	if err := h.rebuildLedger(ctx, process.Role); err != nil {
		return nil, fmt.Errorf("the ledger is damaged (%s) and could not be rebuilt: %s", result.LedgerDamage, err.Error())
	}
	if result, err = h.checkFile(ctx); err == nil {
		result.Rebuilt = true
	}
	return result, err
}

// lacks reports that a file is surely not there, as opposed to out of reach for now.
func (h *Home) lacks(name string) bool {
	_, err := os.Lstat(h.Path(name))
	return errors.Is(err, fs.ErrNotExist)
}

func (h *Home) checkFile(ctx context.Context) (*CheckResult, error) {
	if h.lacks(LedgerFile) {
		return &CheckResult{LedgerDamage: LedgerFile + " is missing"}, nil
	}
	s, err := store.Open(h.Path(LedgerFile), h.Network.Genesis)
	if errors.Is(err, store.ErrDamaged) {
		return &CheckResult{LedgerDamage: err.Error()}, nil
	}
	if err != nil {
		return nil, err
	}
	defer s.Close()
	return h.check(ctx, s)
}

func (h *Home) check(ctx context.Context, s *archive.Store) (result *CheckResult, err error) {
	result = &CheckResult{}
	if result.Slots, err = s.Check(ctx); errors.Is(err, store.ErrDamaged) {
		result.LedgerDamage = err.Error()
	} else if err != nil {
		return nil, err
	}
	result.Clean = result.LedgerDamage == ""
	if h.lacks("storage") {
		return result, nil
	}
	id, err := h.ID()
	if err != nil {
		return nil, err
	}
	chunks, err := storagenode.Check(ctx, h.storageDirs(), id, s)
	result.Chunks, result.Clean = &chunks, result.Clean && len(chunks.Damage)+len(chunks.NoPowers) == 0
	return result, err
}

// rebuildLedger builds a new file beside the damaged one, which stays until that is whole.
func (h *Home) rebuildLedger(ctx context.Context, role p2p.Role) error {
	path := h.Path(LedgerFile)
	var old *archive.Store
	if !h.lacks(LedgerFile) {
		// If it is too damaged to open, the peers have everything. Any other failure may pass.
		var err error
		if old, err = store.Open(path, h.Network.Genesis); err != nil && !errors.Is(err, store.ErrDamaged) {
			return err
		}
	}
	l, err := newLedger(h.Network, h.Path(peersFile), old)
	if err == nil {
		l, err = l.withHead(ctx, true)
	}
	if err != nil {
		return err
	}
	var firstFull uint64
	if old != nil {
		firstFull = old.View().FirstFull
	} else if config, _ := h.Config(); role == p2p.RoleStorage && config.KeepHistory >= 0 {
		firstFull = l.Head.Size - min(l.Head.Size, config.keptSlots(l.Genesis))
	}
	temp := durable.TempName(path)
	defer os.Remove(temp)
	fresh, err := store.Open(temp, h.Network.Genesis)
	if err == nil {
		err = errors.Join(l.copyTo(ctx, fresh, firstFull), fresh.Close())
	}
	if err = errors.Join(err, l.Close()); err != nil {
		return err
	}
	return durable.Disk{}.Rename(temp, path)
}
