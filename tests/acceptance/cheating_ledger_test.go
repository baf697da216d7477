package acceptance

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/tree"
)

// Here a real light client, and a real node, meet a time node that colludes
// with the storage node, and peers that lie about an honest ledger.

type holdings = map[string]ledger.Labels

func revised() (*sim.Chain, *ledger.Receipt) {
	g := sim.NewGenesis()
	g.PeriodMS = 400 // which sets how soon a node tries again
	c := sim.New(g)
	c.Admit(c.Update("v", 999, holdings{"a": sim.Extent("old", 2)}), c.Update("other", 999, holdings{"b": sim.Extent("b", 1)}))
	c.Admit(c.Update("v", 999, holdings{"a": sim.Extent("new", 2)}))
	c.Run(1)
	return c, c.Receipt("v")
}

// serving puts peers on the network, and returns its file.
func serving(t *testing.T, g *ledger.Genesis, peers ...audit.Peer) *p2p.Network {
	network := &p2p.Network{Genesis: g}
	for _, peer := range peers {
		h := host(t, &p2p.Network{Genesis: g}, p2p.RoleTime, nil)
		h.ServeEvidence(peer)
		if chain, ok := peer.(*sim.Chain); ok {
			slots := p2p.Method[archive.RunRequest, archive.Run]{Name: "slots", MaxRequest: 64, MaxReply: 1 << 20, Timeout: time.Minute, PerPeer: 9, Total: 9, PerSecond: 999}
			p2p.Handle(h, slots, func(ctx context.Context, _ ledger.Identity, request archive.RunRequest) (archive.Run, error) {
				query := ledger.Query{Size: request.Size}
				for slot := request.From; slot < request.Size; slot++ {
					query.Wants = append(query.Wants, ledger.Want{Slot: slot})
				}
				return archive.Run{Slots: chain.Slots[request.From:request.Size], Path: must.Get(chain.Open(ctx, query)).Path}, nil
			})
		}
		network.Bootstrap = append(network.Bootstrap, h.Addresses()...)
	}
	// libp2p announces a new handler a moment after it is set, and until then a host does not pass for a node.
	probe := must.Get(client.New(client.Config{Network: network}))
	defer probe.Close()
	await(t, "the peers have announced themselves", func() bool {
		found, _ := probe.Peers(t.Context())
		return len(found) == len(peers)
	})
	return network
}

func auditOver(t *testing.T, network *p2p.Network, receipt *ledger.Receipt) (*audit.Report, error) {
	auditor := must.Get(client.New(client.Config{Network: network}))
	defer auditor.Close()
	await(t, "all peers are connected", func() bool { return len(must.Get(auditor.Peers(t.Context()))) == len(network.Bootstrap) })
	return auditor.AuditReceipt(t.Context(), receipt, audit.DefaultOptions())
}

// following runs a node's replica of a network's ledger.
func following(t *testing.T, network *p2p.Network, keep uint64) *replica.Replica {
	h, db := host(t, network, p2p.RoleMirror, nil), must.Get(store.Open(filepath.Join(t.TempDir(), "ledger.db"), network.Genesis))
	r := must.Get(replica.New(replica.Config{Host: h, Store: db, Keep: keep, EvidenceDir: t.TempDir()}))
	check(t, h.Join(t.Context()))
	var group sync.WaitGroup
	group.Go(func() { r.Run(t.Context()) })
	t.Cleanup(func() {
		group.Wait()
		h.Close()
		db.Close()
	})
	return r
}

func TestACheatingTimeNodeIsCaught(t *testing.T) {
	t.Parallel()
	own := func(c *sim.Chain, s *ledger.Slot) *ledger.Entry {
		return &s.Entries[slices.IndexFunc(s.Entries, func(e ledger.Entry) bool { return e.Deal == c.Deal("v", "a").ID })]
	}
	inAdvance := func(c *sim.Chain) tree.Hash { return c.Genesis.Seed(c.State.Size(), tree.Root(nil)) }
	for name, test := range map[string]struct {
		cheat func(*sim.Chain, *ledger.Slot)
		rule  ledger.Rule
	}{
		"skips work": {func(c *sim.Chain, s *ledger.Slot) {
			light := c.Genesis.Work()
			light.ChainLength--
			s.Outline.Header.Work, s.Work, _ = light.Prove(t.Context(), c.State.Seed())
		}, ledger.RuleWork},
		"computes slots in parallel": {func(c *sim.Chain, s *ledger.Slot) {
			s.Outline.Header.Work, s.Work, _ = c.Genesis.Work().Prove(t.Context(), inAdvance(c))
		}, ledger.RuleWork},
		"fills in answers afterwards": {func(c *sim.Chain, s *ledger.Slot) {
			// The work was done on a ledger in which the earlier slots were still missed.
			original, _ := revised()
			original.Run(int(c.State.Size()-original.State.Size()), "a")
			contents := original.Contents()
			s.Outline.Header.Work, s.Work = contents.WorkRoot, contents.Work
		}, ledger.RuleWork},
		"marks missed slots as proven": {func(c *sim.Chain, s *ledger.Slot) { own(c, s).Proof = own(c, &c.Slots[2]).Proof }, ledger.RuleProof},
		"rolls a revision back":        {func(c *sim.Chain, s *ledger.Slot) { own(c, s).Revision = 0 }, ledger.RuleEntries},
	} {
		t.Run(name, func(t *testing.T) {
			c, receipt := revised()
			for range 3 {
				slot := c.State.Seal(c.Contents())
				test.cheat(c, slot)
				slot.Commit()
				c.Push(slot)
			}
			network := serving(t, c.Genesis, c)
			if _, err := auditOver(t, network, receipt); !errors.Is(err, test.rule) {
				t.Errorf("the light client: %v", err)
			}
			r := following(t, network, 0)
			await(t, "the node refuses the ledger", func() bool { return errors.Is(r.Status().Failure, test.rule) })
			if r.Store.View().State.Size() > 4 {
				t.Error("the node stored a bad slot")
			}
		})
	}
}

func TestTwoHistoriesAndAnOldHead(t *testing.T) {
	t.Parallel()
	one, receipt := revised()
	other, _ := revised()
	one.Run(4)
	other.Run(2, "a")
	if _, err := auditOver(t, serving(t, one.Genesis, one, other), receipt); !errors.Is(err, ledger.RuleHistory) {
		t.Errorf("two histories: %v", err)
	}
	// This ledger stopped on its first day.
	if report := must.Get(auditOver(t, serving(t, one.Genesis, one), receipt)); report.Verdict != audit.Fail || !strings.Contains(report.Reasons[0], "nothing is proven after") {
		t.Errorf("an old head: %+v", report)
	}
}

type lyingPeer struct {
	*sim.Chain
	query func(*ledger.Query) error
}

func (l lyingPeer) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	if l.query != nil && len(query.Wants) > 0 {
		if err := l.query(&query); err != nil {
			return ledger.Openings{}, err
		}
	}
	return l.Chain.Open(ctx, query)
}

func TestALyingPeerIsCaught(t *testing.T) {
	t.Parallel()
	c, receipt := revised()
	c.Run(5)
	for name, test := range map[string]struct {
		peer lyingPeer
		want error
	}{
		"the wrong slot": {lyingPeer{query: func(q *ledger.Query) error { q.Wants = []ledger.Want{{Slot: q.Wants[0].Slot ^ 1}}; return nil }}, ledger.RulePath},
		"silence on the samples": {lyingPeer{query: func(q *ledger.Query) error {
			if q.Wants[0].Work > 0 {
				return p2p.NotFound.Errorf("no")
			}
			return nil
		}}, audit.ErrUnopened},
	} {
		test.peer.Chain = c
		if _, err := auditOver(t, serving(t, c.Genesis, test.peer), receipt); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
		if report, err := auditOver(t, serving(t, c.Genesis, test.peer, c), receipt); err != nil || report.Deals[0].Proven != 7 {
			t.Errorf("%s, beside an honest peer: %+v, %v", name, report, err)
		}
	}
}

func TestANewcomerTakesOnlyTheOutlinesOfALongLedger(t *testing.T) {
	t.Parallel()
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("a", 1)}))
	c.Run(1100, "a")
	source := must.Get(store.Open(filepath.Join(t.TempDir(), "ledger.db"), c.Genesis))
	defer source.Close()
	check(t, source.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}))
	mirror := host(t, &p2p.Network{Genesis: c.Genesis}, p2p.RoleMirror, nil)
	mirror.ServeLedger(source)
	defer mirror.Close()

	r := following(t, &p2p.Network{Genesis: c.Genesis, Bootstrap: mirror.Addresses()}, 100_000)
	view := must.Get(r.Store.Await(t.Context(), func(v archive.View) bool { return v.Head != nil }))
	if view.FirstFull != 1100 || len(r.Position().State.Deals()) != 1 {
		t.Fatalf("it took proofs from slot %d on, and knows %d deals", view.FirstFull, len(r.Position().State.Deals()))
	}
}
