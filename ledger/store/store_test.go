package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

type holdings = map[string]ledger.Labels

// eventful returns a ledger with updates, outages, a replaced deal, an expiry and a new time node.
func eventful() *sim.Chain { return eventfulOn(sim.NewGenesis()) }

func eventfulOn(g *ledger.Genesis) *sim.Chain {
	c := sim.New(g)
	labels := sim.Extent("1", 2).Union(sim.Extent("2", 2)).Union(sim.Extent("3", 1)).Union(sim.Extent("4", 1))
	c.Admit(c.Update("v", 99, holdings{"a": labels, "b": sim.Extent("b", 2)}), c.Update("short", 6, holdings{"a": sim.Extent("s", 1)}))
	for round := range 6 {
		c.Run(round%3, "a")
		c.Run(1, "b")
		labels = labels.Union(sim.Extent(fmt.Sprint("r", round), 1))
		c.Admit(c.Update("v", 99, holdings{"a": labels}))
	}
	c.Change(false, "time", "x")
	c.Admit(c.Update("v", 99, holdings{"b": nil, "c": sim.Extent("b", 2)}))
	c.Run(2, "c")
	return c
}

func filled(t *testing.T, c *sim.Chain) (*database, string) {
	path := filepath.Join(t.TempDir(), "ledger.db")
	s := reopen(t, path, c)
	if err := s.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}); err != nil {
		t.Fatal(err)
	}
	return s, path
}

func reopen(t *testing.T, path string, c *sim.Chain) *database {
	s, err := openPlain(path, c.Genesis)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func same[T any](t *testing.T, what any, got T, err error, want T) {
	t.Helper()
	if err != nil || !bytes.Equal(codec.Encode(got), codec.Encode(want)) {
		t.Fatalf("%+v: the store differs from a scan (%v)", what, err)
	}
}

func TestIndexesAgreeWithAScan(t *testing.T) {
	c, random := eventful(), rand.New(rand.NewPCG(1, 1))
	s, _ := filled(t, c)
	deals := []ledger.DealID{{}, {0xff, 0xff}, {0x80}}
	for _, entry := range c.Slots[1].Entries {
		deals = append(deals, entry.Deal)
	}
	for range 300 {
		size := 1 + random.Uint64N(c.State.Size())
		from := random.Uint64N(size)
		request := ledger.ClaimRequest{Volume: sim.Volume("v"), Size: size, Span: ledger.Span{From: from, To: from + random.Uint64N(size-from)}}
		claim, err := s.Claim(t.Context(), request)
		wantClaim, _ := c.Claim(t.Context(), request)
		same(t, request, claim, err, wantClaim)

		query := ledger.Query{Size: size, Wants: []ledger.Want{{Slot: from, Work: random.Uint32N(5), Deals: deals[random.IntN(len(deals)):]}}}
		openings, err := s.Open(t.Context(), query)
		wantOpenings, _ := c.Open(t.Context(), query)
		same(t, query, openings, err, wantOpenings)
	}
	run, err := s.Run(archive.RunRequest{Size: c.State.Size(), Count: 1000})
	same(t, "all slots", run.Slots, err, c.Slots)
	if before, err := run.Before(c.State.Commitment(), 0); err != nil || before != tree.Root(nil) {
		t.Fatal(before, err)
	}
	aliases, _ := s.Aliases(sim.ID("owner"), tree.Hash{})
	if rest, _ := s.Aliases(sim.ID("owner"), aliases[0]); len(aliases) != 2 || !slices.Equal(rest, aliases[1:]) {
		t.Fatalf("aliases %v, then %v", aliases, rest)
	}
	if standings, _ := s.Standings([]ledger.Identity{sim.ID("c")}); standings[0] != (archive.Standing{Missed: 2}) {
		t.Fatalf("standing %+v", standings[0])
	}
}

func TestItGoesOnAfterEverySlot(t *testing.T) {
	c, path := eventful(), filepath.Join(t.TempDir(), "ledger.db")
	for i := range c.Slots {
		s := reopen(t, path, c)
		// The batch overlaps what is stored, as after a lost acknowledgement.
		if err := errors.Join(s.Append(archive.Batch{Slots: c.Slots[max(i-1, 0) : i+1]}), s.Close()); err != nil {
			t.Fatalf("slot %d: %v", i, err)
		}
	}
	if got := reopen(t, path, c).View().State; got.Commitment() != c.State.Commitment() || len(got.Deals()) != 2 {
		t.Fatalf("reopened at %v with %d deals", got.Commitment(), len(got.Deals()))
	}
}

func TestAFailedWriteLosesNothingAcknowledged(t *testing.T) {
	c := eventful()
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		path := filepath.Join(t.TempDir(), "ledger.db")
		s, err := open(path, c.Genesis, disk)
		if err != nil {
			if s, err = open(path, c.Genesis, disk); err != nil {
				t.Fatal(err)
			}
		}
		for slots := range slices.Chunk(c.Slots, 9) {
			batch := archive.Batch{Slots: slots, Head: c.Head()}
			if s.Append(batch) != nil {
				if err := s.Append(batch); err != nil {
					t.Fatal("no recovery without a restart:", err)
				}
			}
		}
		s.Close()
		if view := reopen(t, path, c).View(); view.Head.Commitment != c.State.Commitment() {
			t.Fatalf("reopened at %v", view.Head.Commitment)
		}
	})
}

func TestItRefusesWhatDoesNotBelong(t *testing.T) {
	c, fork := eventful(), eventful()
	fork.Run(1, "a")
	c.Run(1)
	s, path := filled(t, c)
	if err := s.Append(archive.Batch{Slots: fork.Slots}); !errors.Is(err, ErrDiverged) {
		t.Errorf("a fork's slots: %v", err)
	}
	fork.Run(1)
	next := *c.State.Seal(c.Contents())
	if err := s.Append(archive.Batch{Slots: []ledger.Slot{next}, Head: fork.Head()}); !errors.Is(err, ErrDiverged) {
		t.Errorf("a fork's head: %v", err)
	}
	next.Entries[0].Proof = next.Entries[1].Proof
	next.Commit()
	if err := s.Append(archive.Batch{Slots: []ledger.Slot{next}}); !errors.Is(err, ledger.RuleProof) {
		t.Errorf("a bad proof: %v", err)
	}
	if s.View().State.Commitment() != c.State.Commitment() {
		t.Error("a refused batch changed the store")
	}
	for _, query := range []ledger.Query{
		{Size: 999, Wants: []ledger.Want{{}}}, {Size: 5}, {Size: 5, Wants: []ledger.Want{{Slot: 5}}},
		{Size: 5, Wants: []ledger.Want{{Work: 99}}}, {Size: 5, Wants: []ledger.Want{{Deals: make([]ledger.DealID, ledger.MaxWantedDeals+1)}}},
	} {
		if _, err := s.Open(t.Context(), query); err == nil || errors.Is(err, ErrDamaged) {
			t.Errorf("query of size %d: %v", query.Size, err)
		}
	}
	s.Close()
	other := sim.NewGenesis()
	other.Name = "other"
	if _, err := openPlain(path, other); err == nil {
		t.Error("opened under another network")
	}
}

func TestPruningKeepsOutlines(t *testing.T) {
	c := eventful()
	s, path := filled(t, c)
	if err := errors.Join(s.Prune(10), s.Close()); err != nil {
		t.Fatal(err)
	}
	s, size := reopen(t, path, c), c.State.Size()
	for from, kept := range map[uint64]bool{9: false, 10: true} {
		_, runErr := s.Run(archive.RunRequest{Size: size, From: from})
		_, claimErr := s.Claim(t.Context(), ledger.ClaimRequest{Volume: sim.Volume("v"), Size: size, Span: ledger.Span{From: from, To: size}})
		_, openErr := s.Open(t.Context(), ledger.Query{Size: size, Wants: []ledger.Want{{Slot: from, Work: 1}}})
		for _, err := range []error{runErr, claimErr, openErr} {
			if kept && err != nil || !kept && !errors.Is(err, archive.ErrNotKept) {
				t.Errorf("slot %d: %v", from, err)
			}
		}
	}
	run, err := s.Run(archive.RunRequest{Size: size, Count: 1000, OutlinesOnly: true})
	thin := reopen(t, path+"2", c)
	if err = errors.Join(err, thin.Append(archive.Batch{Slots: run.Slots, OutlinesOnly: true, Head: c.Head()})); err != nil || thin.View().FirstFull != size {
		t.Fatal(thin.View().FirstFull, err)
	}
}

func TestADamagedFileGivesErrors(t *testing.T) {
	c := eventful()
	s, path := filled(t, c)
	s.Close()
	whole, _ := os.ReadFile(path)
	used, noticed := len(bytes.TrimRight(whole, "\x00")), 0
	for at := 0; at < used; at += 4096 {
		damaged := slices.Clone(whole)
		copy(damaged[at:], bytes.Repeat([]byte{0xa5}, 4096))
		path := filepath.Join(t.TempDir(), "ledger.db")
		if err := os.WriteFile(path, damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		s, err := openPlain(path, c.Genesis)
		if err == nil {
			_, err = s.Run(archive.RunRequest{Size: c.State.Size(), Count: 1000})
			s.Close()
		}
		if errors.Is(err, ErrDamaged) {
			noticed++
		}
	}
	if noticed == 0 {
		t.Fatal("no damage was noticed")
	}
}

// openPlain is Open for tests that look inside the database.
func openPlain(path string, genesis *ledger.Genesis) (*database, error) {
	return open(path, genesis, durable.Disk{})
}
