package main

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Here the command itself audits through peers that lie.

// endingNow dates a genesis so that its ledger is up to date once it has that many slots.
func endingNow(g *ledger.Genesis, slots int) *ledger.Genesis {
	founded := time.Now().Add(-time.Duration(slots)*g.Period() - time.Minute)
	g.FoundedMS = uint64(founded.UnixMilli())
	return g
}

func heldBy(nodes ...string) map[string]ledger.Labels {
	holdings := map[string]ledger.Labels{}
	for _, node := range nodes {
		holdings[node] = sim.Extent(node, 1)
	}
	return holdings
}

// A liar edits the true claim about a volume, which an audit asks for only under format 1.
type liar struct {
	*sim.Chain
	edit func(ledger.Claim) ledger.Claim
}

func (l liar) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	claim, err := l.Chain.Claim(ctx, request)
	return l.edit(claim), err
}

// A distant peer is honest, and takes longer to reach than the others.
type distant struct{ *sim.Chain }

// delayed returns an address that leads to this one after 600 ms.
func delayed(t *testing.T, address string) string {
	port, listener := strings.Split(address, "/")[4], must.Get(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	forward := func(near net.Conn) {
		defer near.Close()
		latest.Sleep(t.Context(), 600*time.Millisecond)
		if far, err := net.Dial("tcp", "127.0.0.1:"+port); err == nil {
			go func() { _, _ = io.Copy(far, near); far.Close() }()
			_, _ = io.Copy(near, far)
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go forward(near)
		}
	}()
	return strings.Replace(address, "/tcp/"+port, fmt.Sprint("/tcp/", listener.Addr().(*net.TCPAddr).Port), 1)
}

// An outsider has a receipt or an auditor's key, and a network file that names some peers.
type outsider struct {
	shell
	subject, network, certificate string
}

func through(t *testing.T, g *ledger.Genesis, subject []byte, peers ...audit.Peer) outsider {
	network := &p2p.Network{Genesis: g}
	for _, peer := range peers {
		h := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: g}, Role: p2p.RoleTime, Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
		t.Cleanup(func() { h.Close() })
		h.ServeEvidence(peer)
		address := h.Addresses()[0]
		if _, far := peer.(distant); far {
			address = delayed(t, address)
		}
		network.Bootstrap = append(network.Bootstrap, address)
	}
	probe := must.Get(client.New(client.Config{Network: network}))
	defer probe.Close()
	await(t, "the peers have announced themselves", func() bool {
		found, _ := probe.Peers(t.Context())
		return len(found) == len(peers)
	})
	dir := t.TempDir()
	o := outsider{shell{t: t, home: filepath.Join(dir, "none")}, filepath.Join(dir, "subject"), filepath.Join(dir, "network.json"), filepath.Join(dir, "saved.cert")}
	check(t, os.WriteFile(o.subject, subject, 0o600))
	check(t, os.WriteFile(o.network, network.Encode(), 0o600))
	return o
}

func (o outsider) says(code int, phrase string, args ...string) {
	o.t.Helper()
	got, stdout, stderr := o.try(append(args, "--network", o.network, "--min-availability", "0", "--min-coverage", "0")...)
	if o.t.Logf("%s: exit code %d\n%s%s", args[0], got, stdout, stderr); got != code || !strings.Contains(string(stdout)+stderr, phrase) {
		o.t.Errorf("want exit code %d, and %q", code, phrase)
	}
}

func (o outsider) refuses(rule ledger.Rule) {
	o.t.Helper()
	o.says(exitFailed, rule.Error(), "audit", o.subject, "--save", o.certificate)
	if _, err := os.Stat(o.certificate); err == nil {
		o.t.Error("it saved a certificate")
	}
}

func TestAHiddenDealEndsTheAudit(t *testing.T) {
	t.Parallel()
	nodes := []string{"first", "failed", "middle", "last"}
	c := sim.New(endingNow(sim.NewFormat1Genesis(), 16))
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	c.Admit(c.Update("v", 9999, heldBy("stays", nodes[0])))
	for i, node := range nodes[1:] {
		c.Run(3, "failed")
		c.Admit(c.Update("v", 9999, map[string]ledger.Labels{nodes[i]: nil, node: sim.Extent(node, 1)}))
	}
	c.Run(3)
	receipt := c.Receipt("v").Encode()
	for _, hidden := range []string{"failed", "middle"} {
		hiding := liar{c, func(claim ledger.Claim) ledger.Claim {
			return slices.DeleteFunc(claim, func(d ledger.DealClaim) bool { return d.Revisions[0].Revision.Terms.Provider == sim.ID(hidden) })
		}}
		through(t, c.Genesis, receipt, hiding).refuses(ledger.RuleClaim)
		o := through(t, c.Genesis, receipt, hiding, c)
		o.says(exitDone, sim.ID(hidden).String(), "audit", o.subject, "--json")
	}
}

func TestAPastRewrittenAfterAHandoverEndsTheAudit(t *testing.T) {
	t.Parallel()
	honest := sim.New(endingNow(sim.NewGenesis(), 16))
	honest.Admit(honest.Update("v", 999, heldBy("a")))
	rewritten, receipt := honest.Fork(), honest.Receipt("v").Encode()
	honest.Run(5, "a")
	honest.Run(5)
	honest.Change(true, "successor")
	honest.Run(4)

	rewritten.Run(10)
	contents, state := rewritten.Contents(), rewritten.State
	contents.Rosters = honest.State.Rosters()
	rewritten.PushAs(state.Seal(contents), ledger.RestoreState(honest.Genesis, state.Frontier(), state.Last(), contents.Rosters, state.Deals(), nil))
	rewritten.Signers = []ed25519.PrivateKey{sim.Key("successor")}
	rewritten.Run(4)

	through(t, honest.Genesis, receipt, rewritten).refuses(ledger.RuleRoster)
	o := through(t, honest.Genesis, receipt, honest)
	o.says(exitDone, `"proven": 10`, "audit", o.subject, "--json")
}

// This runs alone, since the far peer has only seconds.
func TestAnHonestPeerOutweighsOneThatHidesAnOutage(t *testing.T) {
	c := sim.New(endingNow(sim.NewFormat1Genesis(), 13))
	c.Admit(c.Update("v", 9999, heldBy("a")))
	c.Run(5)
	c.Run(2, "a")
	c.Run(5)
	receipt := c.Receipt("v").Encode()
	hiding := liar{c, func(claim ledger.Claim) ledger.Claim {
		claim[0].Missed = nil
		return claim
	}}
	through(t, c.Genesis, receipt, hiding).refuses(ledger.RuleClaim)
	o := through(t, c.Genesis, receipt, hiding, hiding, distant{c})
	// With one sample the lie would pass, and with all it would end the audit.
	for _, samples := range []string{"--samples=1", "--full"} {
		o.says(exitDone, `"proven": 10`, "audit", o.subject, samples, "--json")
	}
}

func TestAFalseNewestAnswerFailsADelegatedVolume(t *testing.T) {
	t.Parallel()
	const slots = 12
	c, tagger := sim.New(endingNow(sim.NewGenesis(), slots)), dpos.Owner{1}.NewTagger([16]byte{})
	chunkPowers, auditPowers := tagger.ChunkPowers(), tagger.AuditPowers()
	update := c.Update("v", 9999, heldBy("a"))
	update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemeDelegated, tagger.Key()
	c.Sign(update)
	c.Admit(update)
	for c.State.Size() < slots {
		contents, deal := c.Contents("a"), c.Deal("v", "a")
		challenge := deal.Statement(c.Genesis, c.State.Seed(), nil).Delegated().Challenge
		contents.Answers[deal.ID] = ledger.SchemeDelegated.Answer(must.Get(dpos.Prove(chunkPowers, auditPowers, challenge, func(label por.Label) ([]byte, por.Tag, por.Tag, error) {
			tag, audit, err := tagger.Tag(label, label.Bytes())
			if c.State.Size() == slots-1 {
				return []byte("gone"), tag, audit.Tag, err
			}
			return label.Bytes(), tag, audit.Tag, err
		})))
		c.Push(c.State.Seal(contents))
	}
	receipt, secret := c.Receipt("v"), tree.Hash(tagger.Auditor())
	o := through(t, c.Genesis, text.EncodeJSON(struct {
		text.Header
		Receipt *ledger.Receipt `json:"receipt"`
		Secret  tree.Hash       `json:"secret"`
		Check   string          `json:"check"`
	}{text.Header{Kind: "auditor-key", Version: 1}, receipt, secret, tree.Hash(digest.Sum("auditor-key-check", receipt.Volume.Alias[:], secret[:])).String()[:16]}), c)
	o.says(exitFailed, "FAIL", "audit", o.subject, "--samples=1", "--save", o.certificate)
	o.says(exitFailed, "FAIL", "verify", o.certificate, "--samples=1", "--auditor-key", o.subject)
	o.says(exitDone, "PASS", "audit", o.subject, "--samples=1", "--to=10")
}
