package client_test

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

func TestRenewalsDoNotDependOnAListOfVolumes(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	ctx := t.Context()
	s.put("written")
	end := func() uint64 { return must(s.owner.List(ctx))[0].EndSlot }

	// The listing stands still at its warning about a peer that gives no list.
	mute := s.serve(sim.Key("mute"), p2p.RoleMirror, s.owner.Dealer().Host.Remote(s.time))
	held := make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	defer release()
	watcher := must(client.New(client.Config{
		Network: &p2p.Network{Genesis: s.network.Genesis, Bootstrap: slices.Concat(s.network.Bootstrap, mute.Addresses())},
		Secret:  &s.secret, Dir: t.TempDir(), Patience: 2 * time.Second,
		Notify: func(message string) {
			if strings.Contains(message, "did not list the volumes") {
				<-held
			}
		},
	}))
	defer watcher.Close()
	due := must(watcher.Age(ctx, "diary")).EndSlot
	newerRecord := codec.File[int]{Kind: "volume-record", Version: 2}.Encode(0)
	s.check(os.WriteFile(watcher.Dealer().Memory.Path(tree.Hash{}, "volume"), newerRecord, 0o600))
	var log strings.Builder
	tended := make(chan error, 1)
	go func() {
		tended <- watcher.Tend(ctx, client.WatchOptions{Log: slog.New(slog.NewTextHandler(&log, nil))})
	}()
	s.await("it is renewed while the listing is held up", func() bool { return end() > due })
	release()
	if err := <-tended; !errors.Is(err, codec.ErrNewer) || !strings.Contains(log.String(), passedOver) {
		t.Errorf("beside a record that cannot be read: %v, and it logs %q", err, &log)
	}

	due = must(s.owner.Age(ctx, "diary")).EndSlot
	newer := s.owner.Dealer().Memory.Path(tree.Hash{}, "volume")
	tend := func(options client.WatchOptions) uint64 {
		s.check(os.WriteFile(newer, newerRecord, 0o600))
		if err := s.owner.Tend(ctx, options); !errors.Is(err, codec.ErrNewer) {
			t.Errorf("a record that cannot be read: %v", err)
		}
		s.check(os.Remove(newer))
		return end()
	}
	if got := tend(client.WatchOptions{NoRenew: true}); got != due {
		t.Errorf("with no renewals it ends in slot %d, not %d", got, due)
	}
	log.Reset()
	if got := tend(client.WatchOptions{Log: slog.New(slog.NewTextHandler(&log, nil))}); got <= due || !strings.Contains(log.String(), "unreadable") {
		t.Errorf("beside a record that cannot be read it ends in slot %d, and logs %q", got, &log)
	}

	for name, secret := range map[string]*client.Secret{"offline": &s.secret, "with no secret": nil} {
		log.Reset()
		cut := must(client.New(client.Config{Network: &p2p.Network{Genesis: s.network.Genesis}, Secret: secret, Dir: t.TempDir()}))
		s.check(os.WriteFile(cut.Dealer().Memory.Path(tree.Hash{}, "volume"), nil, 0o600))
		if err := cut.Tend(ctx, client.WatchOptions{Log: slog.New(slog.NewTextHandler(&log, nil))}); err == nil || strings.Contains(log.String(), passedOver) {
			t.Errorf("%s: %v, and it logs %q", name, err, &log)
		}
		s.check(cut.Close())
	}
}

const passedOver = "cannot tell whether a term ends soon"
