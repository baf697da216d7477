package acceptance

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/segment"
)

var onePlusOne = client.Layout{Data: 1, Parity: 1}

// newestTerms returns those of a node's last revision.
func (c *cluster) newestTerms(provider ledger.Identity) *ledger.Terms {
	l := must.Get(c.Home("time-0").OpenLedger(c.t.Context()))
	defer l.Close()
	for number := l.Head.Size - 1; ; number-- {
		for _, revision := range slices.Concat(must.Get(l.Slot(c.t.Context(), number)).Outline.Updates...) {
			if revision.Terms.Provider == provider {
				return &revision.Terms
			}
		}
	}
}

// shelfDirs returns the folders of a node's last revision.
func (c *cluster) shelfDirs(provider ledger.Identity) (dirs []string) {
	for _, shelf := range p2p.ShelvesOf(c.newestTerms(provider)) {
		dirs = append(dirs, filepath.Join(c.Net.Home(c.nameOf(provider)), node.ChunksDir, provider.String(), shelf.ID().String()))
	}
	return dirs
}

func (c *cluster) auditWith(key client.AuditorKey) (*audit.Report, error) {
	options := lenient()
	options.Key = must.Get(client.ParseAuditorKey(key.Encode())).Verifier()
	return c.Client(client.Config{}).AuditReceipt(c.t.Context(), key.Receipt(), options)
}

func wantHonest(t *testing.T, report *audit.Report, err error) {
	t.Helper()
	if err != nil || !passesUnlessDown(report) || slices.ContainsFunc(report.Deals, func(d audit.DealReport) bool { return d.False > 0 || d.Current && d.Proven == 0 }) {
		t.Fatalf("%+v, %v", report, err)
	}
}

// loseAndMove has one node lose its second shelf, and another leave for good.
func (c *cluster) loseAndMove(owner *client.Client, deals []client.DealInfo) {
	t, hurt := c.t, c.nameOf(deals[0].Provider)
	dirs := c.shelfDirs(deals[0].Provider)
	c.Stop(hurt)
	check(t, os.RemoveAll(dirs[1]))
	c.Start(hurt)
	c.awaitAlert(hurt, "damage")
	if must.Get(c.Home(hurt).Check(t.Context(), false)).Clean || len(must.Get(os.ReadDir(dirs[0]))) == 0 {
		t.Fatal("fsck misses the loss, or the chunks went with it")
	}
	c.Stop(c.nameOf(deals[1].Provider))
	if result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})); len(result.Moves) != 1 {
		t.Fatalf("%+v", result)
	}
	wantHonest(t, awaitProving(t, owner, "v"), nil)
	if !must.Get(c.Home(hurt).Check(t.Context(), false)).Clean {
		t.Error("the repair left damage")
	}
}

func TestADelegatedVolumesLife(t *testing.T) {
	t.Parallel()
	c, secret := withStorage(t, 3), client.NewSecret()
	owner, data := c.Client(client.Config{Secret: &secret}), noise(1, 9000)
	stored := put(t, owner, "v", data, client.PutOptions{Scheme: client.Delegated, Layout: onePlusOne})
	wantHonest(t, awaitProving(t, owner, "v"), nil)
	first := must.Get(owner.Grant(t.Context(), "v"))
	report, err := c.auditWith(first)
	wantHonest(t, report, err)
	holder := stored.Deals[0].Provider
	await(t, "the node counts its answers", func() bool { return c.status(c.nameOf(holder)).Storage.Recorded > 0 })
	if status := c.status(c.nameOf(holder)).Storage; status.Proven > 0 || stored.Answers != "recorded" {
		t.Errorf("%+v, %+v", status, stored)
	}

	// The owner's key alone is enough to revoke, and no chunk moves.
	owner, before := c.Client(client.Config{Secret: &secret}), c.shelfDirs(holder)
	must.Get(owner.Recover(t.Context()))
	c.Stop(c.nameOf(holder))
	hidden := before[0] + ".hidden"
	check(t, os.Rename(before[0], hidden))
	c.Start(c.nameOf(holder))
	revoked := must.Get(owner.Revoke(t.Context(), "v"))
	c.Stop(c.nameOf(holder))
	check(t, os.Rename(hidden, before[0]))
	c.Start(c.nameOf(holder))
	wantHonest(t, awaitProving(t, owner, "v"), nil)
	if _, err := c.auditWith(first); !errors.Is(err, audit.ErrRevoked) || revoked.Tags != 2*c.liveLabels(stored.Deals[0].Deal).Count() {
		t.Errorf("%+v, and the old key: %v", revoked, err)
	}
	await(t, "the old tags are freed", func() bool { _, err := os.Stat(before[1]); return err != nil })

	second := must.Get(owner.Grant(t.Context(), "v"))
	data = append(data, "more"...)
	put(t, owner, "v", data)
	must.Get(owner.Extend(t.Context(), "v", time.Hour))
	c.loseAndMove(owner, stored.Deals)
	report, err = c.auditWith(second)
	if wantHonest(t, report, err); report.From != revoked.From {
		t.Errorf("the new key starts at slot %d, not %d", report.From, revoked.From)
	}
	wantBack(t, owner, "v", data)

	if again := put(t, owner, "v", data, client.PutOptions{Scheme: client.Public}); again.Uploaded < uint64(2*len(data)) || again.Answers != "proven" {
		t.Errorf("%+v", again)
	}
	wantHonest(t, awaitProving(t, owner, "v"), nil)
	wantBack(t, owner, "v", data)
}

func TestADelegatedNodeThatLiesIsCaught(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 0)
		r, owner := c.rogue(), c.owner()
		p2p.Handle(r.host, p2p.MethodTags, func(_ context.Context, _ ledger.Identity, request p2p.TagsRequest) ([]dpos.AuditTag, error) {
			return make([]dpos.AuditTag, request.Labels.Count()), nil
		})
		put(t, owner, "v", []byte("x"), client.PutOptions{Scheme: client.Delegated, Layout: client.Layout{Data: 1}})
		key := must.Get(owner.Grant(t.Context(), "v"))
		if _, err := owner.Revoke(t.Context(), "v"); !errors.Is(err, dpos.ErrAltered) {
			t.Errorf("revoking with altered tags: %v", err)
		}
		await(t, "a false answer is recorded and then refuted", func() bool {
			if _, rejections := r.answer(t, func(state *ledger.State) []p2p.Answer {
				return []p2p.Answer{{Deal: state.Deals()[0].ID, Proof: ledger.SchemeDelegated.Answer(make([]byte, dpos.ProofSize))}}
			}); len(rejections) > 0 {
				t.Fatal(rejections)
			}
			report, err := c.auditWith(key)
			return err == nil && report.Verdict == audit.Fail && report.Deals[0].False > 0
		})
	})
}

func TestASegmentedVolumesLife(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 3)
	owner, data := c.owner(), noise(1, 400_000)
	stored := put(t, owner, "v", data, client.PutOptions{Layout: onePlusOne})
	receipt := must.Get(owner.Receipt(t.Context(), "v"))
	if changed := put(t, owner, "v", data, client.PutOptions{Index: client.Segmented}); changed.Uploaded > 3000 || changed.Index != client.Segmented {
		t.Errorf("a change of index: %+v", changed)
	}
	if listed := c.newestTerms(stored.Deals[0].Provider).Labels; len(listed.Add) > 0 || len(listed.Table[0].Add) != segment.EntrySize {
		t.Errorf("the ledger has %+v", listed)
	}
	used := c.status(c.nameOf(stored.Deals[0].Provider)).Storage.Used
	data = slices.Concat(data[:100_000], []byte("edited"))
	if edited := put(t, owner, "v", data, lastOnly); edited.Uploaded > 300_000 || edited.Index != client.Segmented {
		t.Errorf("an edit: %+v", edited)
	}
	await(t, "the dropped chunks are freed", func() bool { return c.status(c.nameOf(stored.Deals[0].Provider)).Storage.Used < used-100_000 })
	must.Get(owner.Extend(t.Context(), "v", time.Hour))
	c.loseAndMove(owner, stored.Deals)
	wantBack(t, owner, "v", data)

	options := lenient()
	options.Certify = true
	report, err := c.Client(client.Config{}).AuditReceipt(t.Context(), receipt, options)
	wantHonest(t, report, err)
	must.Get(audit.Verify(c.Network.Genesis, report.Certificate, time.Now(), options))
	put(t, owner, "v", data, client.PutOptions{Index: client.Ranges})
	wantHonest(t, awaitProving(t, owner, "v"), nil)
	must.Get(owner.Remove(t.Context(), "v"))
}

func TestAStaleIndexIsRejected(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 0)
		r, owner := c.rogue(), c.owner()
		options := client.PutOptions{Index: client.Segmented, Layout: client.Layout{Data: 1}}
		put(t, owner, "v", []byte("old"), options)
		old := must.Get(segment.ParseTable(c.newestTerms(r.host.ID()).Labels.Table[0].Add))[0]
		put(t, owner, "v", []byte("new"), options)
		for _, stale := range []bool{true, false} {
			_, rejections := r.answer(t, func(state *ledger.State) []p2p.Answer {
				deal := state.Deals()[0]
				proof := must.Get(segment.Prove(r.powers, deal.Statement(state.Genesis(), state.Seed(), nil).Segmented().Challenge, func(s segment.Segment) (segment.Signed, error) {
					if stale {
						s = old
					}
					signed, _, err := r.read(s.Label())
					return signed, err
				}, r.read))
				return []p2p.Answer{{Deal: deal.ID, Proof: ledger.SchemeSegmented.Answer(proof)}}
			})
			if stale != (len(rejections) == 1 && strings.Contains(rejections[0].Reason, segment.ErrTuples.Error())) || !stale && len(rejections) > 0 {
				t.Errorf("stale %t: %v", stale, rejections)
			}
		}
	})
}
