package client_test

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// A pointerMaker returns a pointer to sign in place of a volume's own.
type pointerMaker func(*lookup.Volume) []byte

func junkPointer(*lookup.Volume) []byte { return []byte("junk") }

func newerPointer(v *lookup.Volume) []byte {
	return slices.Concat([]byte{root.Format + 1}, v.Newest.Terms.Manifest[1:])
}

// resealed seals a changed copy of the volume's root under its own key.
func resealed(change func(*root.Root)) pointerMaker {
	return func(v *lookup.Volume) []byte {
		changed := *v.Root
		change(&changed)
		return changed.Seal(v.Salt, v.Key, v.Version()+1, 0)
	}
}

var misnamedPointer = resealed(func(r *root.Root) { r.Name = "other" })

// signPointer has the owner's key give "diary" a version with another pointer.
func (s *scene) signPointer(pointerFor pointerMaker) {
	s.Helper()
	update := s.forge(nil, func(f *forgery) {
		pointer := pointerFor(f.old)
		for _, terms := range f.terms {
			terms.Manifest = pointer
		}
	})
	s.check(errors.Join(append(s.offer(update, true), s.submit(update))...))
	signed := update[0].Terms
	s.await("a slot admits the pointer", func() bool {
		return must(s.owner.Dealer().Inspect(s.Context(), signed.Volume)).Version() >= signed.Version.Number
	})
}

// putOther stores a second volume, which is to stay in order.
func (s *scene) putOther() {
	options := client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}, Term: 2 * time.Hour}
	must(s.owner.PutReader(s.Context(), "other", strings.NewReader("fine"), options))
}

// onlyUnreadable wants a listing of "other" and of one unreadable volume, which it returns.
func onlyUnreadable(t *testing.T, volumes []client.VolumeInfo) client.VolumeInfo {
	t.Helper()
	at := slices.IndexFunc(volumes, func(v client.VolumeInfo) bool { return v.State == client.Unreadable })
	if len(volumes) != 2 || at < 0 || volumes[at].Problem == "" {
		t.Fatalf("%+v", volumes)
	}
	if other := volumes[1-at]; other.Name != "other" || len(other.Deals) != 2 {
		t.Fatalf("%+v", other)
	}
	return volumes[at]
}

// wantOtherRenewed wants a round of watching to report the unreadable volume, and to renew "other" all the same.
func (s *scene) wantOtherRenewed(t *testing.T) {
	t.Helper()
	due := must(s.owner.Age(t.Context(), "other")).EndSlot
	if err := s.owner.Tend(t.Context(), client.WatchOptions{}); !errors.Is(err, client.ErrUnreadable) {
		t.Errorf("watch: %v", err)
	}
	if end := must(s.owner.History(t.Context(), "other")).Volume().EndSlot; end <= due {
		t.Errorf("the other volume still ends in slot %d", end)
	}
}

func TestUnreadableVolume(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.putOther()
	pointers := map[string]pointerMaker{
		"short junk":       junkPointer,
		"long junk":        func(*lookup.Volume) []byte { return []byte(strings.Repeat("junk", 50)) },
		"another key":      func(v *lookup.Volume) []byte { return v.Root.Seal(v.Salt, stripe.Key{1}, v.Version()+1, 0) },
		"a malformed body": resealed(func(r *root.Root) { r.Top.Copies = nil }),
		"another's name":   misnamedPointer,
	}
	for name, pointerFor := range pointers {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			s.put("written")
			s.signPointer(pointerFor)
			listed := onlyUnreadable(t, must(s.owner.List(ctx)))
			if listed.Name != "diary" || listed.NeedsUpgrade || len(listed.Deals) != 2 {
				t.Errorf("%+v", listed)
			}
			_, getting := s.owner.Open(ctx, "diary")
			_, putting := s.owner.PutReader(ctx, "diary", strings.NewReader("x"), client.PutOptions{Force: true, Rewrite: true})
			_, extending := s.owner.Extend(ctx, "diary", time.Hour)
			for _, err := range []error{getting, putting, extending} {
				if !errors.Is(err, client.ErrUnreadable) {
					t.Error(err)
				}
			}

			fresh := s.client(&s.secret)
			recovered := onlyUnreadable(t, must(fresh.Recover(ctx)))
			if removed := must(fresh.Remove(ctx, recovered.Name)); removed.State != client.Removed {
				t.Errorf("%+v", removed)
			}
			if left := must(s.owner.List(ctx))[0]; left.Name != "diary" || left.State != client.Removed || len(left.Deals) > 0 {
				t.Errorf("%+v", left)
			}
			if got := must(fs.ReadFile(must(fresh.Open(ctx, "other")), "other")); string(got) != "fine" {
				t.Errorf("the other volume holds %q", got)
			}
		})
	}
}

func TestUnreadableVolumeOfANewerFormat(t *testing.T) {
	t.Parallel()
	s, ctx := newScene(t), t.Context()
	s.putOther()
	s.put("written")
	s.signPointer(newerPointer)

	if listed := onlyUnreadable(t, must(s.owner.List(ctx))); !listed.NeedsUpgrade || !strings.Contains(listed.Problem, "upgrade") {
		t.Errorf("%+v", listed)
	}
	s.wantOtherRenewed(t)
	_, putting := s.owner.PutReader(ctx, "diary", strings.NewReader("x"), client.PutOptions{Force: true, Rewrite: true})
	_, removing := s.owner.Remove(ctx, "diary")
	for _, err := range []error{putting, removing} {
		if !errors.Is(err, codec.ErrNewer) {
			t.Error(err)
		}
	}
	must(s.owner.ForceRemove(ctx, "diary"))
	s.check(s.owner.Tend(ctx, client.WatchOptions{}))
	if anew := s.put("again"); anew.Snapshots != 1 {
		t.Errorf("%+v", anew)
	}
}

func TestUnreadableVolumeThatHasExpired(t *testing.T) {
	t.Parallel()
	s, ctx := newScene(t), t.Context()
	brief := client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}, Term: 6 * time.Second}
	must(s.owner.PutReader(ctx, "diary", strings.NewReader("written"), brief))
	s.signPointer(junkPointer)
	s.await("its deals have ended", func() bool { return len(must(s.owner.List(ctx))[0].Deals) == 0 })

	if listed := must(s.owner.List(ctx))[0]; listed.State != client.Unreadable {
		t.Errorf("%+v", listed)
	}
	must(s.owner.Remove(ctx, "diary"))
	if listed := must(s.owner.List(ctx))[0]; listed.State != client.Removed {
		t.Errorf("%+v", listed)
	}
	s.put("again")
}

func TestUnreadablePointerUnderALock(t *testing.T) {
	t.Parallel()
	s, ctx := newScene(t), t.Context()
	s.putOther()
	s.put("written")
	must(s.owner.Lock(ctx, "diary", time.Hour))

	t.Run("another's name hides nothing", func(t *testing.T) {
		s.signPointer(misnamedPointer)
		if listed := must(s.client(&s.secret).List(ctx)); len(listed) != 2 || listed[0].Name != "diary" || listed[0].LockSlot == 0 {
			t.Errorf("%+v", listed)
		}
	})
	t.Run("a newer format is read around, and not replaced", func(t *testing.T) {
		s.signPointer(newerPointer)
		if listed := onlyUnreadable(t, must(s.owner.List(ctx))); !listed.NeedsUpgrade {
			t.Errorf("%+v", listed)
		}
		if _, err := s.owner.Extend(ctx, "diary", time.Hour); !errors.Is(err, codec.ErrNewer) {
			t.Error(err)
		}
		if _, err := s.owner.ForceRemove(ctx, "diary"); err == nil || !strings.Contains(err.Error(), "locked until") {
			t.Error(err)
		}
		s.wantSnapshots(must(s.owner.History(ctx, "diary")), "written")
	})
}

func TestUnreadableVolumeWhoseLookupFails(t *testing.T) {
	t.Parallel()
	s, ctx := newScene(t), t.Context()
	s.putOther()
	s.put("written")
	home, alias := s.owner.Dealer().Memory, s.owner.Dealer().Owner.VolumeID("diary").Alias

	t.Run("the ledger lacks a deal that the home has seen", func(t *testing.T) {
		s.check(home.Update(alias, func(r *memory.Record) { r.Pins = append(r.Pins, ledger.Pin{}) }))
		if listed := onlyUnreadable(t, must(s.owner.List(ctx))); listed.Name != "diary" || listed.Version != 0 {
			t.Errorf("%+v", listed)
		}
		s.wantOtherRenewed(t)
	})
	t.Run("a newer build wrote the home's record", func(t *testing.T) {
		record := codec.File[int]{Kind: "volume-record", Version: 2}.Encode(0)
		s.check(os.WriteFile(home.Path(alias, "volume"), record, 0o600))
		if listed := onlyUnreadable(t, must(s.owner.List(ctx))); !listed.NeedsUpgrade {
			t.Errorf("%+v", listed)
		}
	})
}

func TestUnreadableVolumeOfAKeeper(t *testing.T) {
	t.Parallel()
	s, ctx := newSceneWithKeepers(t, 1), t.Context()
	s.putOther()
	s.put("written")
	for _, name := range []string{"diary", "other"} {
		must(s.owner.AddKeeper(ctx, name, s.keeper, client.MandateOptions{}))
	}
	s.signPointer(junkPointer)

	fresh := s.client(&s.secret)
	s.await("the keeper reports it", func() bool {
		upkeep := onlyUnreadable(t, must(fresh.List(ctx))).Keepers[0].Upkeep
		return upkeep != nil && upkeep.Problem != ""
	})
	must(s.owner.Age(ctx, "other"))
	s.await("the keeper renews the other volume", func() bool {
		upkeep := must(s.owner.List(ctx))[1].Keepers[0].Upkeep
		return upkeep != nil && upkeep.Renewed > 0
	})
	must(s.owner.Remove(ctx, "diary"))
}
