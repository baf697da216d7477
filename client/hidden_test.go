package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
)

// A theft is a locked volume of two snapshots, which a thief's version may hide.
type theft struct {
	*scene
	days    []string
	holders []ledger.Identity
	monday  stripe.Stripe // the contents of the first snapshot
}

func newTheft(t *testing.T, keepers int) *theft {
	t.Parallel()
	s, ctx := &theft{scene: newSceneWithKeepers(t, keepers)}, t.Context()
	s.days = []string{strings.Repeat("monday", 9999), strings.Repeat("tuesday", 9999)}
	s.put(s.days[0])
	v, store := s.newestStore()
	// The contents are the only stripe of this size.
	for int(s.monday.Length) < len(s.days[0]) {
		s.monday = *must(store.Sample(ctx))
	}
	s.holders = v.Root.Holders
	if keepers > 0 {
		must(s.owner.AddKeeper(ctx, "diary", s.keeper, client.MandateOptions{For: 3 * time.Hour}))
	}
	must(s.owner.Lock(ctx, "diary", time.Hour))
	s.put(s.days[1])
	return s
}

func (s *theft) newestStore() (*lookup.Volume, *stripe.Store) {
	d := s.owner.Dealer()
	v := must(d.Stored(s.Context(), "diary"))
	version := history.Version{Root: v.Root, Code: v.Code, Fetcher: d.Transfer(v).FetcherOf(v)}
	return v, must(history.OpenStore(s.Context(), version))
}

// reseal stores a version that keeps the deals' labels, under a root that the thief has changed.
func (s *theft) reseal(change func(*root.Root)) {
	ctx, d := s.Context(), s.client(&s.secret).Dealer()
	v := must(d.Stored(ctx, "diary"))
	tr, next := d.Transfer(v), *v.Root
	change(&next)
	draft := dealing.Draft{Salt: v.Salt, Root: &next, Keys: must(d.KeysOf(ctx, tr, v)), Lists: transfer.Listings{}}
	for _, deal := range v.Deals {
		draft.Lists[deal.Terms.Provider] = transfer.ListingOf(deal)
	}
	_, _, err := d.Commit(ctx, tr, v, draft, true)
	s.check(err)
}

// pointAtNothing stores a version whose top was never uploaded.
func (s *theft) pointAtNothing() {
	s.reseal(func(r *root.Root) {
		r.Top.Copies = slices.Clone(r.Top.Copies)
		for i := range r.Top.Copies {
			r.Top.Copies[i].Run = stripe.NewRun()
		}
	})
}

// signJunk stores a version whose pointer does not open. Its custody is valid, so keepers stay.
func (s *theft) signJunk() {
	s.admit(s.forge(nil, func(f *forgery) {
		for _, terms := range f.terms {
			terms.Manifest = slices.Clone(terms.Manifest)
			terms.Manifest[len(terms.Manifest)-1]++
			terms.Custody = terms.Custody.Signed(s.network.Genesis.ID(), terms, s.owner.Dealer().Owner.Signing)
		}
	}))
}

func (s *theft) mondaysFiles(holder ledger.Identity, column int) []string {
	name := fmt.Sprintf("%x-*", s.monday.Label(column).Extent)
	return must(filepath.Glob(filepath.Join(s.homes[holder].Path(node.ChunksDir), "*", "*", name)))
}

// rot destroys a chunk of the first snapshot.
func (s *theft) rot(column int) {
	s.check(os.Remove(s.mondaysFiles(s.holders[column], column)[0]))
}

// topFiles returns the chunks of the top of each version that the lock keeps.
func (s *theft) topFiles() (byVersion [][]string) {
	v, _ := s.newestStore()
	for _, version := range must(s.owner.Dealer().LockedVersions(s.Context(), v.ID, nil)) {
		var files []string
		for _, top := range version.Root.Top.Copies {
			for column, holder := range s.holders {
				name := fmt.Sprintf("%x-*", top.Label(column).Extent)
				files = append(files, must(filepath.Glob(filepath.Join(s.homes[holder].Path(node.ChunksDir), "*", "*", name)))...)
			}
		}
		byVersion = append(byVersion, files)
	}
	return byVersion
}

func (s *theft) removeFiles(files []string) {
	for _, file := range files {
		s.check(os.RemoveAll(file))
	}
}

func (s *theft) leave(id ledger.Identity) {
	s.stop(id)
	config := must(s.homes[id].Config())
	s.check(config.Set("leave", "true"))
	s.nodes[id] = must(s.homes[id].Start(context.Background(), config, node.RunOptions{}))
}

func (s *theft) checkVolume(options client.CheckOptions) (*client.CheckResult, error) {
	return must(s.client(&s.secret).History(s.Context(), "diary")).Check(s.Context(), options)
}

// wantDaysFrom restores both snapshots after stopping the other holder.
func (s *theft) wantDaysFrom(column int) {
	s.Helper()
	s.stop(s.holders[1-column])
	h := must(s.client(&s.secret).History(s.Context(), "diary"))
	for i, want := range s.days {
		got, err := fs.ReadFile(must(h.Snapshot(client.Selector{ID: h.Snapshots()[i].ID})), "diary")
		if err != nil || string(got) != want {
			s.Errorf("snapshot %d: %.20q, %v", i, got, err)
		}
	}
}

// thefts are ways to hide the snapshots.
var thefts = map[string]func(*theft){
	"behind a new root": func(s *theft) { s.steal() },
	"behind a new root and junk": func(s *theft) {
		s.steal()
		s.signJunk()
	},
	"behind a top that does not exist": (*theft).pointAtNothing,
	"behind a root with the wrong nodes": func(s *theft) {
		s.steal()
		s.admit(s.forge(nil, func(f *forgery) {
			next := *f.old.Root
			next.Holders = []ledger.Identity{s.holders[1], s.holders[1]}
			pointer := next.Seal(f.old.Salt, f.old.Key, f.old.Version()+1, 0)
			for _, terms := range f.terms {
				terms.Manifest = pointer
				terms.Custody = terms.Custody.Signed(s.network.Genesis.ID(), terms, s.owner.Dealer().Owner.Signing)
			}
		}))
	},
}

func TestHiddenSnapshotsAreCheckedAndRepaired(t *testing.T) {
	for name, hide := range thefts {
		t.Run(name, func(t *testing.T) {
			s := newTheft(t, 0)
			hide(s)
			listed := must(s.owner.History(t.Context(), "diary")).Snapshots()
			s.rot(0)
			if result, err := s.checkVolume(client.CheckOptions{ReadData: 1}); err != nil || result.Snapshots != len(listed) {
				t.Errorf("a check with one chunk gone: %+v, %v", result, err)
			}
			// The error is for a newest version that cannot be read.
			result, err := s.owner.Repair(t.Context(), "diary", client.RepairOptions{})
			if result == nil || result.Rebuilt != 1 || (err != nil) != strings.Contains(name, "does not exist") {
				t.Fatalf("%+v, %v", result, err)
			}
			s.rot(1)
			must(s.checkVolume(client.CheckOptions{ReadData: 1}))
			s.rot(0)
			found, err := s.checkVolume(client.CheckOptions{})
			if !errors.Is(err, client.ErrLost) || len(found.Damage) != 1 {
				t.Fatalf("a check with the stripe gone: %+v, %v", found, err)
			}
			if damage := found.Damage[0]; damage.Path != "diary" || !slices.Equal(damage.Snapshots, []string{listed[0].ID}) {
				t.Errorf("%+v", damage)
			}
			if _, err := s.owner.Repair(t.Context(), "diary", client.RepairOptions{}); !errors.Is(err, client.ErrLost) {
				t.Errorf("a repair with the stripe gone: %v", err)
			}
		})
	}
}

func TestHiddenSnapshotsWhoseVersionsAreLost(t *testing.T) {
	s, ctx := newTheft(t, 0), t.Context()
	tops := s.topFiles()
	s.steal()
	s.removeFiles(slices.Concat(tops...))
	owner := s.client(&s.secret)
	for range 2 {
		found, err := must(owner.History(ctx, "diary")).Check(ctx, client.CheckOptions{ReadData: 1})
		if !errors.Is(err, client.ErrLost) || len(found.Damage) != len(tops) {
			t.Fatalf("check: %+v, %v", found, err)
		}
		if state := must(owner.List(ctx))[0].State; state != client.Damaged {
			t.Errorf("the volume is listed as %s", state)
		}
	}
	if _, err := owner.Repair(ctx, "diary", client.RepairOptions{}); !errors.Is(err, client.ErrLost) {
		t.Errorf("repair: %v", err)
	}
}

func TestHiddenSnapshotsAreWholeIfALaterVersionListsThem(t *testing.T) {
	s := newTheft(t, 0)
	tops := s.topFiles()
	s.steal()
	s.removeFiles(tops[0])
	if found, err := s.checkVolume(client.CheckOptions{ReadData: 1}); err != nil || found.Snapshots != 3 {
		t.Errorf("%+v, %v", found, err)
	}
}

func TestHiddenSnapshotsAreKeptByAKeeper(t *testing.T) {
	for name, hide := range thefts {
		t.Run(name, func(t *testing.T) {
			s := newTheft(t, 1)
			hide(s)
			s.rot(1)
			s.await("the keeper has rebuilt the chunk", func() bool { return len(s.mondaysFiles(s.holders[1], 1)) > 0 })
			s.leave(s.holders[0])
			s.await("the keeper has moved the share", func() bool {
				return must(s.owner.Dealer().Stored(t.Context(), "diary")).Deal(s.holders[0]) == nil
			})
			s.stop(s.holders[0])
			s.wantDaysFrom(0)
		})
	}
}

func TestHiddenSnapshotsGoWithAShareThatTheOwnerMoves(t *testing.T) {
	s := newTheft(t, 0)
	s.steal()
	s.leave(s.holders[0])
	if result := must(s.owner.Repair(t.Context(), "diary", client.RepairOptions{})); len(result.Moves) != 1 {
		t.Fatalf("%+v", result)
	}
	s.stop(s.holders[0])
	s.wantDaysFrom(0)
}

func TestHiddenSnapshotsAreMendedByWatch(t *testing.T) {
	s := newTheft(t, 0)
	s.steal()
	s.rot(0)
	s.await("watch has rebuilt the chunk", func() bool {
		s.check(s.owner.Tend(t.Context(), client.WatchOptions{}))
		return len(s.mondaysFiles(s.holders[0], 0)) > 0
	})
	s.wantDaysFrom(0)
}

func TestHiddenSnapshotsThatAPutHealedAreWhole(t *testing.T) {
	s := newTheft(t, 0)
	s.rot(0)
	s.rot(1)
	s.put(s.days[0])
	s.steal()
	must(s.checkVolume(client.CheckOptions{ReadData: 1}))
	must(s.owner.Repair(t.Context(), "diary", client.RepairOptions{}))
	s.leave(s.holders[0])
	if _, err := s.owner.Repair(t.Context(), "diary", client.RepairOptions{}); !errors.Is(err, dealing.ErrStays) {
		t.Errorf("moving a share that lacks a stripe: %v", err)
	}
	s.wantDaysFrom(1)
}

func TestHiddenSnapshotsAreHealedByALaterPut(t *testing.T) {
	s, ctx, dir := newTheft(t, 0), t.Context(), t.TempDir()
	putFolderWith := func(name, contents string) *client.PutResult {
		s.check(os.WriteFile(filepath.Join(dir, name), []byte(contents), 0o600))
		return must(s.owner.Put(ctx, "diary", dir, client.PutOptions{Force: true}))
	}
	hidden := putFolderWith("monday", s.days[0])
	s.steal()
	s.rot(0)
	s.rot(1)
	// The folder has changed, so only the file's contents are stored again.
	putFolderWith("tuesday", s.days[1])
	must(fs.ReadFile(must(must(s.owner.History(ctx, "diary")).Snapshot(client.Selector{ID: hidden.Snapshot})), "monday"))
	if result, err := s.checkVolume(client.CheckOptions{}); err != nil {
		t.Errorf("%+v, %v", result, err)
	}
}
