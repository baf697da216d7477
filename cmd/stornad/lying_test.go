package main

import (
	"crypto/ed25519"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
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
		network.Bootstrap = append(network.Bootstrap, h.Addresses()[0])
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

func TestAuditSaysToUpgradeALedgerOfFormat1(t *testing.T) {
	t.Parallel()
	c := sim.New(endingNow(sim.NewFormat1Genesis(), 15))
	c.Admit(c.Update("v", 9999, heldBy("a")))
	c.Run(5)
	c.Run(2, "a")
	c.Run(5)
	receipt := c.Receipt("v").Encode()
	old := through(t, c.Genesis, receipt, c.Fork())
	old.says(exitInput, "stornad admin upgrade", "audit", old.subject)
	old.says(exitInput, "stornad admin upgrade", "audit", old.subject, "--quick")

	c.Amend(c.Genesis.WorkLeaves)
	c.Run(1)
	upgraded := through(t, c.Genesis, receipt, c)
	upgraded.says(exitDone, `"proven": 12`, "audit", upgraded.subject, "--full", "--json")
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
