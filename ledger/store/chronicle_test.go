package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// upgraded continues eventful through an upgrade in the midst of an outage, and a retune. It returns the first slot of format 2.
func upgraded() (*sim.Chain, uint64) {
	c := eventfulOn(sim.NewFormat1Genesis())
	c.Amend(c.Genesis.WorkLeaves, "c")
	first := c.State.Size()
	c.Run(2, "c")
	for round := range 4 {
		c.Admit(c.Update("v", 99, holdings{"a": c.Deal("v", "a").Labels[1:].Union(sim.Extent(fmt.Sprint("u", round), 1))}))
		c.Run(round%2, "a")
	}
	// One slot admits a record of each kind.
	contents := c.Contents()
	contents.Updates, contents.Rosters = []ledger.Update{c.Update("later", 99, holdings{"b": sim.Extent("l", 1)})}, []ledger.Roster{c.Roster(false, "time")}
	contents.Amendments = []ledger.Amendment{c.Amendment(5)}
	c.Push(c.State.Seal(contents))
	c.Signers = c.Signers[:1]
	c.Run(3)
	return c, first
}

func auditFrom(t *testing.T, peer audit.Peer, c *sim.Chain, from, to uint64, quick bool) (*audit.Report, error) {
	options := audit.Options{From: audit.AtSlot(from), To: audit.AtSlot(to), Samples: 2, Quick: quick, Certify: true, Random: tree.Hash{1}}
	return audit.Run(t.Context(), c.Genesis, c.Receipt("v"), []audit.Peer{peer}, c.Now(), options)
}

// wantAllOf checks a store that has every slot, and that it gives the very evidence that the chain does.
func wantAllOf(t *testing.T, s *database, c *sim.Chain, first uint64) {
	t.Helper()
	if _, err := s.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	run, err := s.Run(archive.RunRequest{Size: c.State.Size(), Count: 1000})
	same(t, "all slots", run.Slots, err, c.Slots)
	if tip := must.Get(s.HeadFor(c.State.Size(), c.Head().Tip.Note)).Tip; len(tip.Amendments) != 2 {
		t.Fatalf("%+v", tip)
	}
	for _, span := range [][2]uint64{{0, 99}, {3, first - 2}, {first + 1, first + 6}} {
		got, err := auditFrom(t, s, c, span[0], span[1], false)
		if want := must.Get(auditFrom(t, c, c, span[0], span[1], false)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("slots %v: %v\n%+v\n%+v", span, err, got, want)
		}
	}
}

func TestAnUpgradeIsStoredInOneBatchOrAcrossRestarts(t *testing.T) {
	c, first := upgraded()
	s, _ := filled(t, c)
	wantAllOf(t, s, c, first)

	path := filepath.Join(t.TempDir(), "ledger.db")
	for i := range c.Slots {
		s := reopen(t, path, c)
		if view := s.View(); (view.Tallies != nil) != (uint64(i) >= first) {
			t.Fatalf("slot %d opens with the tallies %v", i, view.Tallies)
		}
		if err := errors.Join(s.Append(archive.Batch{Slots: c.Slots[max(i-1, 0) : i+1], Head: c.Head()}), s.Close()); err != nil {
			t.Fatalf("slot %d: %v", i, err)
		}
	}
	wantAllOf(t, reopen(t, path, c), c, first)
}

func TestAFailedWriteAroundAnUpgradeLosesNothing(t *testing.T) {
	c, first := upgraded()
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		path := filepath.Join(t.TempDir(), "ledger.db")
		s, err := open(path, c.Genesis, disk)
		if err != nil {
			s = must.Get(open(path, c.Genesis, disk))
		}
		defer s.Close()
		if batch := (archive.Batch{Slots: c.Slots, Head: c.Head()}); s.Append(batch) != nil {
			if err := s.Append(batch); err != nil {
				t.Fatal("no recovery without a restart:", err)
			}
		}
		if _, err := auditFrom(t, s, c, 0, first-1, true); err != nil || s.View().Signed() != c.State.Size() {
			t.Fatal(s.View().Signed(), err)
		}
	})
}

// edit changes a closed store's file.
func edit(t *testing.T, path string, change func(*txn)) {
	db := must.Get(bolt.Open(path, 0o600, nil))
	err := db.Update(func(tx *bolt.Tx) error {
		t := &txn{tx: tx}
		change(t)
		return t.err
	})
	if err = errors.Join(err, db.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestSlotsThatAnOlderBuildStoredAreChronicledAtTheNextStart(t *testing.T) {
	c, first := upgraded()
	for _, chronicled := range []int{0, 5, 9} {
		path, early := filepath.Join(t.TempDir(), "ledger.db"), filepath.Join(t.TempDir(), "ledger.db")
		for file, slots := range map[string]int{path: int(first) - 1, early: chronicled} {
			s := reopen(t, file, c)
			if err := errors.Join(s.Append(archive.Batch{Slots: c.Slots[:slots]}), s.Close()); err != nil {
				t.Fatal(err)
			}
		}
		// An older build leaves the chronicle as this one last wrote it, or knows of none.
		edit(t, path, func(to *txn) {
			if load[uint64](to, metaBucket, formatKey) != firstFormat {
				t.Error("an older build would refuse a ledger that is not amended")
			}
			to.fail(to.tx.DeleteBucket([]byte(chronicleBucket)))
			if to.delete(metaBucket, chronicledKey); chronicled == 0 {
				return
			}
			must.Get(to.tx.CreateBucket([]byte(chronicleBucket)))
			edit(t, early, func(from *txn) {
				for key, value := range from.scan(chronicleBucket, nil, nil) {
					to.put(chronicleBucket, slices.Clone(key), slices.Clone(value))
				}
				to.put(metaBucket, chronicledKey, codec.Encode(from.counter(chronicledKey)))
			})
		})
		s := reopen(t, path, c)
		if err := s.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}); err != nil {
			t.Fatal(err)
		}
		wantAllOf(t, s, c, first)
		s.Close()
		edit(t, path, func(to *txn) {
			if load[uint64](to, metaBucket, formatKey) != format {
				t.Error("an older build would open an amended ledger")
			}
		})
	}
}

func TestEveryStoreRefusesAFalseTally(t *testing.T) {
	c, first := upgraded()
	for _, number := range []uint64{first, first + 1, first + 5} {
		for name, forge := range map[string]func(*ledger.Slot){
			"a clean tally": func(s *ledger.Slot) { s.Entries[0].Tally = ledger.FirstTally(s.Entries[0].Deal).Hash },
			"another past":  func(s *ledger.Slot) { s.Outline.Header.Past[0]++ },
		} {
			forged := c.Slots[number]
			forged.Entries = slices.Clone(forged.Entries)
			forge(&forged)
			forged.Commit()
			s := reopen(t, filepath.Join(t.TempDir(), "ledger.db"), c)
			if err := s.Append(archive.Batch{Slots: append(c.Slots[:number:number], forged)}); !errors.Is(err, ledger.RuleTally) {
				t.Errorf("%s in slot %d: %v", name, number, err)
			}
		}
	}
}

func TestATrueTallyDoesNotExcuseAFalseProof(t *testing.T) {
	c, _ := upgraded()
	s, _ := filled(t, c)
	next := *c.State.Seal(c.Contents())
	next.Entries[0].Proof = next.Entries[1].Proof
	next.Commit()
	if err := s.Append(archive.Batch{Slots: []ledger.Slot{next}}); !errors.Is(err, ledger.RuleProof) {
		t.Error(err)
	}
}

// Damage sets off a repair, which no peer's question may do.
func TestATrailOfNoRevisionIsRefusedAndIsNoDamage(t *testing.T) {
	c, _ := upgraded()
	s, _ := filled(t, c)
	for name, deal := range map[string]ledger.DealID{"an unknown deal": {1}, "a later deal": c.Deal("later", "b").ID} {
		inquiry := chronicle.Inquiry{Topic: chronicle.TopicTrail, Deal: deal, Slots: []uint64{1}}
		if _, err := s.Open(t.Context(), ledger.Query{Size: c.State.Size(), Inquiry: codec.Encode(inquiry)}); err == nil || errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCheckFindsEachIndexWrong(t *testing.T) {
	c := eventful()
	for says, damage := range map[string]func(*txn){
		"deals in force":   func(to *txn) { to.delete(inForceBucket, c.State.Deals()[0].ID[:]) },
		"missed slots":     func(to *txn) { to.put(missedBucket, dealKey(c.Deal("v", "a").ID, 1), codec.Encode(c.State.Size())) },
		"index of volumes": func(to *txn) { to.put(volumesBucket, volumeKey(sim.Volume("v")), codec.Encode(uint64(1))) },
	} {
		s, path := filled(t, c)
		s.Close()
		edit(t, path, damage)
		if _, err := reopen(t, path, c).Check(t.Context()); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: %v", says, err)
		}
	}
}

func TestAStoreWithoutOldProofsChecksAndServesWhatItHas(t *testing.T) {
	c, first := upgraded()
	for _, firstFull := range []uint64{first - 2, first, first + 2} {
		s := reopen(t, filepath.Join(t.TempDir(), "ledger.db"), c)
		if err := errors.Join(s.Append(archive.Batch{Slots: c.Slots[:firstFull], OutlinesOnly: true}), s.Append(archive.Batch{Slots: c.Slots[:first+4]})); err != nil {
			t.Fatal(err)
		}
		forged := c.Slots[first+4]
		forged.Entries = slices.Clone(forged.Entries)
		forged.Entries[0].Tally[0]++
		if forged.Commit(); !errors.Is(s.Append(archive.Batch{Slots: []ledger.Slot{forged}}), ledger.RuleTally) {
			t.Error("it took a false tally")
		}
		if err := s.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}); err != nil {
			t.Fatal(err)
		}
		if _, err := s.Check(t.Context()); err != nil {
			t.Fatal(err)
		}
		if _, err := auditFrom(t, s, c, first+2, 99, false); err != nil {
			t.Errorf("from slot %d, its own slots: %v", firstFull, err)
		}
		if _, err := auditFrom(t, s, c, 0, 99, true); !errors.Is(err, archive.ErrNotKept) {
			t.Errorf("from slot %d, all slots: %v", firstFull, err)
		}
	}
}

func TestCheckFindsEachKindOfRowWrong(t *testing.T) {
	c, _ := upgraded()
	for _, kind := range "vcrknt" {
		s, path := filled(t, c)
		s.Close()
		edit(t, path, func(to *txn) {
			for key, value := range to.scan(chronicleBucket, []byte{byte(kind)}, nil) {
				value = slices.Clone(value)
				value[len(value)-1] ^= 1
				to.put(chronicleBucket, append([]byte{byte(kind)}, key...), value)
				break
			}
		})
		s, err := openPlain(path, c.Genesis)
		if err == nil {
			_, err = s.Check(t.Context())
			s.Close()
		}
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("a row of kind %c: %v", kind, err)
		}
	}
}

func TestALostOrCutNodeOfReignsIsDamageAndNoEvidence(t *testing.T) {
	c, _ := upgraded()
	for name, damage := range map[string]func(to *txn, key, value []byte){
		"lost": func(to *txn, key, _ []byte) {
			// The first of each deal stays, for a lookup to fall back on.
			if binary.BigEndian.Uint64(key[len(key)-8:]) > 0 {
				to.delete(chronicleBucket, key)
			}
		},
		"cut": func(to *txn, key, value []byte) { to.put(chronicleBucket, key, value[1:]) },
	} {
		s, _ := filled(t, c)
		view := s.View()
		err := s.write(&view, func(to *txn) {
			rows := map[string][]byte{}
			for key, value := range to.scan(chronicleBucket, []byte("n"), nil) {
				rows["n"+string(key)] = slices.Clone(value)
			}
			for key, value := range rows {
				damage(to, []byte(key), value)
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := auditFrom(t, s, c, 0, 99, false); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "lacks a node") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
