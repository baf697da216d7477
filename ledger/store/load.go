package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/proofs/tree"
)

// load reads a file that has just been opened.
func (s *database) load() error {
	err := s.read(func(t *txn) {
		if version := load[uint64](t, metaBucket, formatKey); version != firstFormat {
			t.fail(codec.CheckVersion("ledger file", version, format))
		}
		if load[ledger.CID](t, metaBucket, networkKey) != s.genesis.ID() {
			t.fail(errors.New("it holds the ledger of another network"))
		}
	})
	if err == nil {
		if err = s.catchUp(); err != nil {
			err = fmt.Errorf("index the volumes' histories: %w", err)
		}
	}
	if err != nil {
		return err
	}
	return s.reload()
}

// reload rebuilds the view from the file. Its cost depends on the deals in
// force, not on the length of the ledger.
func (s *database) reload() error {
	var view archive.View
	err := s.read(func(t *txn) {
		if view.State, view.FirstFull = t.state(s.genesis), t.firstFull(); t.err == nil {
			view.Tallies = t.tallies(view.State)
		}
		if raw := t.get(metaBucket, headKey); raw != nil {
			var err error
			view.Head, err = s.genesis.VerifyTip(decode[ledger.Tip](t, "head", raw))
			if t.damaged("head", err); err == nil && t.frontier(view.Head.Size).Root() != view.Head.Root {
				t.damaged("head", ErrDiverged)
			}
		}
	})
	if err == nil {
		s.view.Set(view)
	}
	return err
}

func (t *txn) state(g *ledger.Genesis) *ledger.State {
	key, _ := t.bucket(headersBucket).Cursor().Last()
	if key == nil {
		return ledger.NewState(g)
	}
	size := binary.BigEndian.Uint64(key) + 1
	var deals []*ledger.Deal
	for id := range t.scan(inForceBucket, nil, nil) {
		deals = append(deals, t.deal(g, ledger.DealID(id)))
	}
	versions, histories, rows := map[ledger.VolumeID]uint64{}, map[ledger.VolumeID]ledger.VolumeHistory{}, t.chronicle(g)
	for key, value := range t.scan(volumesBucket, nil, nil) {
		volume := ledger.VolumeID{Owner: ledger.Identity(key), Alias: tree.Hash(key[len(ledger.Identity{}):])}
		versions[volume], histories[volume] = decode[uint64](t, volumesBucket, value), rows.History(volume, size)
	}
	return ledger.RestoreState(g, t.frontier(size), t.header(size-1), t.rosters(size), deals, versions).WithHistory(t.amendments(size), histories)
}

func (t *txn) amendingSlots() []uint64 {
	if raw := t.get(metaBucket, amendmentsKey); raw != nil {
		return decode[[]uint64](t, "amendments", raw)
	}
	return nil
}

func (t *txn) amendments(size uint64) (amendments []ledger.Amendment) {
	for _, slot := range t.amendingSlots() {
		if slot < size {
			amendments = append(amendments, t.amendment(slot))
		}
	}
	return amendments
}

// amendment returns the last record of a slot that admitted one.
func (t *txn) amendment(slot uint64) ledger.Amendment {
	records := table(t.get(recordsBucket, slotKey(slot)))
	return decode[ledger.Amendment](t, recordsBucket, records.item(records.len()-1))
}

func (t *txn) rosters(size uint64) (rosters []ledger.Roster) {
	for key, value := range t.scan(rostersBucket, nil, nil) {
		if binary.BigEndian.Uint64(key) < size {
			rosters = append(rosters, decode[ledger.Roster](t, rostersBucket, value))
		}
	}
	return rosters
}

func (t *txn) deal(g *ledger.Genesis, id ledger.DealID) (deal *ledger.Deal) {
	for _, at := range t.chain(id, math.MaxUint64, math.MaxUint64) {
		revision := t.revision(at)
		var err error
		if deal == nil {
			deal, err = g.Resume(&revision, at.Slot)
		} else {
			deal, err = g.Revise(deal, &revision, at.Slot)
		}
		t.damaged("deal "+id.Short(), err)
	}
	if deal == nil {
		t.damaged("deal "+id.Short(), errors.New("it has no revision"))
	}
	return deal
}

// chain lists a deal's revisions in the first size slots, starting at the
// last full list of labels admitted before slot from, or else at the first.
func (t *txn) chain(id ledger.DealID, from, size uint64) (places []place) {
	newest, value := t.floor(revisionsBucket, id[:], math.MaxUint64)
	for number := newest; value != nil && t.err == nil; number-- {
		at := load[place](t, revisionsBucket, dealKey(id, number))
		if at.Slot < size {
			places = append(places, at)
		}
		if number == 0 || at.Full && at.Slot < min(from, size) {
			break
		}
	}
	slices.Reverse(places)
	return places
}

func (t *txn) revision(at place) ledger.Revision {
	return decode[ledger.Revision](t, recordsBucket, table(t.get(recordsBucket, slotKey(at.Slot))).item(at.Index))
}
