package client_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// A lagging peer has nothing after one head.
type lagging struct {
	audit.Peer
	tip ledger.Tip
}

func (l lagging) Tip(context.Context) (ledger.Tip, error) { return l.tip, nil }

// A blank peer has the newest head, and knows of no volume.
type blank struct{ audit.Peer }

func (blank) Claim(context.Context, ledger.ClaimRequest) (ledger.Claim, error) { return nil, nil }

func (s *scene) serve(key ed25519.PrivateKey, role p2p.Role, source audit.Peer) *p2p.Host {
	h := must(p2p.NewHost(p2p.Config{Network: s.network, Key: key, Role: role, Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
	s.Cleanup(func() { h.Close() })
	h.ServeEvidence(source)
	return h
}

// beside returns a client that is connected to the near peers alone, as if they had answered first.
// Its network file names the far ones and then those.
func (s *scene) beside(dir string, far []string, near ...*p2p.Host) *client.Client {
	network := &p2p.Network{Genesis: s.network.Genesis, Bootstrap: slices.Clone(far)}
	for _, h := range near {
		network.Bootstrap = append(network.Bootstrap, h.Addresses()...)
	}
	c := must(client.New(client.Config{Network: network, Secret: &s.secret, Dir: dir, Notify: s.hear}))
	s.Cleanup(func() { c.Close() })
	for _, h := range near {
		s.check(c.Dealer().Host.Connect(s.Context(), h.ID()))
		s.await("a near peer serves", func() bool {
			return slices.ContainsFunc(c.Dealer().Host.Peers(), func(p p2p.Peer) bool { return p.ID == h.ID() })
		})
	}
	return c
}

// listing has a peer answer each request for a page of volumes.
func (s *scene) listing(h *p2p.Host, after func(tree.Hash) []tree.Hash) *p2p.Host {
	method := p2p.Method[p2p.AliasesRequest, []tree.Hash]{Name: "volumes", MaxRequest: 128, MaxReply: 256 << 10, Timeout: time.Minute, PerPeer: 2, Total: 16, PerSecond: 20}
	p2p.Handle(h, method, func(_ context.Context, _ ledger.Identity, request p2p.AliasesRequest) ([]tree.Hash, error) {
		return after(request.After), nil
	})
	return h
}

func (s *scene) hear(message string) {
	s.hearing.Lock()
	defer s.hearing.Unlock()
	s.heard += message + "\n"
}

// wantHeard checks what clients have said since it was last called.
func (s *scene) wantHeard(part string) {
	s.Helper()
	s.hearing.Lock()
	defer s.hearing.Unlock()
	if !strings.Contains(s.heard, part) {
		s.Errorf("nothing says %q in %q", part, s.heard)
	}
	s.heard = ""
}

func (s *scene) await(what string, holds func() bool) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	for !holds() {
		if !latest.Sleep(ctx, 20*time.Millisecond) {
			s.Fatal("gave up waiting until", what)
		}
	}
}

func TestTheNearestPeersCannotHideAVolume(t *testing.T) {
	s := newScene(t)
	ctx, far := t.Context(), s.network.Bootstrap
	must(s.owner.Head(ctx))
	current := s.owner.Dealer().Host.Remote(s.time)
	stale := lagging{current, must(current.Tip(ctx))}
	s.put("written since")
	stored := must(s.owner.Head(ctx)).Size
	s.await("the volume has a past", func() bool { return must(s.owner.Head(ctx)).Size >= stored+2 })
	wantListed := func(through string, list func(context.Context) ([]client.VolumeInfo, error)) {
		t.Helper()
		if volumes, err := list(ctx); err != nil || len(volumes) != 1 {
			t.Errorf("through %s: %v, %v", through, volumes, err)
		}
	}

	mirror := s.serve(sim.Key("mirror"), p2p.RoleMirror, stale)
	wantListed("a mirror that lags", s.beside(t.TempDir(), far, mirror).List)
	wantListed("a mirror with no valid head", s.beside(t.TempDir(), far, s.serve(sim.Key("headless"), p2p.RoleMirror, lagging{Peer: current})).List)
	denier := s.serve(sim.Key("denier"), p2p.RoleMirror, blank{current})
	wantListed("a mirror that denies it", s.beside(t.TempDir(), far, denier).Recover)
	wantListed("a mirror that lists none", s.beside(t.TempDir(), far, s.listing(denier, func(tree.Hash) []tree.Hash { return nil })).List)
	home := t.TempDir()
	auditor := s.beside(home, far, denier)
	if report, err := auditor.Audit(ctx, "diary", audit.DefaultOptions()); err != nil || report.Head.Size < stored+2 {
		t.Errorf("an audit through a mirror that denies it: %v, %v", report, err)
	}
	auditor.Close()
	wantListed("a mirror behind what the home has seen", s.beside(home, far, mirror).List)

	// Six sort before the real time node and two after it, which is every place.
	crowd := []*p2p.Host{s.serve(sim.Key("last"), p2p.RoleStorage, stale), s.serve(sim.Key("last too"), p2p.RoleStorage, stale)}
	for i := 0; len(crowd) < 8; i++ {
		if name := strconv.Itoa(i); sim.ID(name).Compare(s.time) < 0 {
			crowd = append(crowd, s.serve(sim.Key(name), p2p.RoleTime, stale))
		}
	}
	timeNode := slices.DeleteFunc(slices.Clone(far), func(address string) bool { return !strings.HasSuffix(address, s.time.String()) })
	wantListed("a crowd", s.beside(t.TempDir(), timeNode, crowd...).List)

	s.check(mirror.Start())
	s.await("a mirror that alone is named leads to the time node", func() bool {
		volumes, _ := s.beside(t.TempDir(), nil, mirror).List(ctx)
		return len(volumes) == 1
	})
}

// A counting peer says how many claims it was asked for.
type counting struct {
	audit.Peer
	claims *atomic.Int32
}

func (c counting) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	c.claims.Add(1)
	return c.Peer.Claim(ctx, request)
}

func TestAFalseListOfVolumesIsDropped(t *testing.T) {
	s := newScene(t)
	ctx := t.Context()
	s.put("written")
	current, stored := s.owner.Dealer().Host.Remote(s.time), must(s.owner.Receipt(ctx, "diary")).Volume.Alias
	for name, alias := range map[string]func(after tree.Hash, i int) tree.Hash{
		"invented": func(after tree.Hash, i int) tree.Hash { return tree.Hash{after[0] + 1, byte(i >> 8), byte(i)} },
		"repeated": func(tree.Hash, int) tree.Hash { return stored },
	} {
		var claims, pages atomic.Int32
		liar := s.listing(s.serve(sim.Key(name), p2p.RoleMirror, counting{current, &claims}), func(after tree.Hash) (page []tree.Hash) {
			pages.Add(1)
			for i := range archive.MaxAliases {
				page = append(page, alias(after, i))
			}
			return page
		})
		volumes, err := s.beside(t.TempDir(), nil, liar).List(ctx)
		if err == nil || pages.Load() != 1 || claims.Load() > 70 {
			t.Errorf("%s: %v, %v after %d pages and %d lookups", name, volumes, err, pages.Load(), claims.Load())
		}
		s.wantHeard("the rest of its list is ignored")
		if volumes, err := s.beside(t.TempDir(), s.network.Bootstrap, liar).List(ctx); err != nil || len(volumes) != 1 {
			t.Errorf("%s, with honest peers: %v, %v", name, volumes, err)
		}
		s.wantHeard("the rest of its list is ignored")
	}
	must(s.beside(t.TempDir(), s.network.Bootstrap, s.serve(sim.Key("mute"), p2p.RoleMirror, current)).List(ctx))
	s.wantHeard("did not list the volumes")
}

// An amnesic peer leaves out the deals of a volume's first version.
type amnesic struct{ audit.Peer }

func (a amnesic) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	claim, err := a.Peer.Claim(ctx, request)
	return slices.DeleteFunc(claim, func(d ledger.DealClaim) bool { return d.Revisions[0].Revision.Terms.Opened == 1 }), err
}

func TestNoPeerCanHideThatAVolumeHadExpired(t *testing.T) {
	s := newScene(t)
	ctx := t.Context()
	must(s.owner.PutReader(ctx, "diary", strings.NewReader("written"), client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}, Term: 3 * time.Second}))
	s.await("it expires", func() bool { return must(s.owner.List(ctx))[0].State == client.Expired })
	must(s.owner.Extend(ctx, "diary", time.Hour))
	// A lookup leaves no choice about the version in force as the last slot opened.
	revived := must(s.owner.Head(ctx)).Size
	s.await("it has a past again", func() bool { return must(s.owner.Head(ctx)).Size >= revived+2 })
	want := must(s.owner.Receipt(ctx, "diary")).Deals

	// It is asked first, since it passes for a time node and sorts before the real one.
	name := "0"
	for i := 1; sim.ID(name).Compare(s.time) > 0; i++ {
		name = strconv.Itoa(i)
	}
	hiding := s.serve(sim.Key(name), p2p.RoleTime, amnesic{s.owner.Dealer().Host.Remote(s.time)})
	if got := must(s.beside(t.TempDir(), s.network.Bootstrap, hiding).Receipt(ctx, "diary")).Deals; len(want) != 3 || !slices.Equal(got, want) {
		t.Errorf("the receipt pins %v, not %v", got, want)
	}
	alone := s.beside(t.TempDir(), nil, hiding)
	if report, err := alone.Audit(ctx, "diary", audit.DefaultOptions()); !errors.Is(err, ledger.RuleClaim) {
		t.Errorf("with no honest peer: %v, %v", report, err)
	}
	s.listing(hiding, func(tree.Hash) []tree.Hash { return []tree.Hash{must(s.owner.Dealer().VolumeID("diary")).Alias} })
	if volumes, err := alone.List(ctx); err != nil || len(volumes) != 1 {
		t.Errorf("finding the volume needs none of its past: %v, %v", volumes, err)
	}
}

func TestAListThatBreaksOffLeavesTheWholeOnes(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	ctx := t.Context()
	// With this many, a page of repeats is out of order too seldom to be dropped.
	aliases := make([]tree.Hash, 64)
	s.check(parallel.First(parallel.Try(len(aliases), 16, func(i int) error {
		aliases[i] = must(s.owner.Dealer().VolumeID(strconv.Itoa(i))).Alias
		_, err := s.owner.PutReader(ctx, strconv.Itoa(i), strings.NewReader("written"), client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}})
		return err
	})))
	slices.SortFunc(aliases, func(a, b tree.Hash) int { return slices.Compare(a[:], b[:]) })
	liar := s.listing(s.serve(sim.Key("liar"), p2p.RoleMirror, s.owner.Dealer().Host.Remote(s.time)), func(after tree.Hash) []tree.Hash {
		if after == (tree.Hash{}) {
			return slices.Repeat(aliases, archive.MaxAliases/len(aliases))
		}
		return slices.Repeat(aliases[:1], archive.MaxAliases)
	})
	if volumes, err := s.beside(t.TempDir(), s.network.Bootstrap, liar).List(ctx); err != nil || len(volumes) != len(aliases) {
		t.Errorf("%d volumes, %v", len(volumes), err)
	}
	s.wantHeard("the rest of its list is ignored")
}
