package acceptance

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/testnet"
)

// A bareOwner speaks to real nodes without the client, so that it can say anything.
type bareOwner struct {
	*cluster
	storage ledger.Identity
	host    *p2p.Host
	access  p2p.Access
}

func (c *cluster) bareOwner() *bareOwner {
	h := host(c.t, c.Network, "", nil)
	grant := ledger.NewGrant(c.Network.Genesis.ID(), sim.Key("owner"), h.ID())
	return &bareOwner{c, c.id("storage-0"), h, p2p.Access{Grant: grant, Shelf: p2p.Shelf{Volume: sim.Volume("v"), Key: sim.TagKey().Public().Bytes()}}}
}

func (o *bareOwner) prepare(access p2p.Access, powers []byte) error {
	_, err := p2p.Call(o.t.Context(), o.host, o.id("storage-0"), p2p.MethodPrepare, p2p.PrepareRequest{Access: access, Powers: powers})
	return err
}

func tagged(offset uint32, data []byte) p2p.Chunk {
	label := por.Label{Offset: offset}
	return p2p.Chunk{Label: label, Tag: must.Get(sim.TagKey().Tag(label, data)), Data: data}
}

func (o *bareOwner) upload(ctx context.Context, access p2p.Access, chunks ...p2p.Chunk) error {
	upload, err := o.host.Upload(ctx, o.storage, access)
	if err != nil {
		return err
	}
	for _, chunk := range chunks {
		if err := upload.Send(chunk); err != nil {
			upload.Abort()
			return err
		}
	}
	return upload.Finish()
}

// terms opens a deal on the first count labels.
func (o *bareOwner) terms(count uint32) ledger.Terms {
	return ledger.Terms{
		Volume: o.access.Shelf.Volume, Provider: o.id("storage-0"), Opened: 1, Previous: o.Network.Genesis.ID(),
		Version: ledger.Version{Number: 1, Revised: 1, InForce: 1}, AdmitBy: o.Size() + 200, End: 100_000,
		Scheme: ledger.SchemePublic, Key: o.access.Shelf.Key, Labels: ledger.LabelChange{Full: true, Add: ledger.Labels{{End: count}}},
	}
}

func (o *bareOwner) sign(terms ledger.Terms, grant ledger.Grant) (r ledger.Revision, err error) {
	r.Terms = terms
	r.SignAsOwner(o.Network.Genesis.ID(), sim.Key("owner"))
	request := p2p.SignRequest{Grant: grant, Terms: terms, OwnerSignature: r.OwnerSignature}
	r.ProviderSignature, err = p2p.Call(o.t.Context(), o.host, o.id("storage-0"), p2p.MethodSign, request)
	return r, err
}

func (o *bareOwner) submit(r ledger.Revision) error {
	_, err := p2p.Call(o.t.Context(), o.host, o.id("time-0"), p2p.MethodSubmit, ledger.Update{r})
	return err
}

func TestAnOwnerCannotFrameANodeOrTouchAnothersDeal(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		o, ctx := c.bareOwner(), t.Context()
		refused := func(what string, err error, code p2p.Code, rule ledger.Rule) {
			t.Helper()
			refusal, ok := errors.AsType[*p2p.Refusal](err)
			if !ok || refusal.Code != code || rule != "" && !strings.Contains(refusal.Reason, rule.Error()) {
				t.Errorf("%s: %v", what, err)
			}
		}
		infinite := o.access
		infinite.Shelf.Key = slices.Concat([]byte{0xc0}, make([]byte, 95), []byte{0xc0}, make([]byte, 95))
		refused("a key at infinity", o.prepare(infinite, sim.Powers().Bytes()), p2p.Invalid, ledger.RuleKey)
		refused("another key's powers", o.prepare(o.access, por.NewSecretKey([32]byte{}).Powers().Bytes()), p2p.Invalid, ledger.RuleKey)
		refused("chunks before powers", o.upload(ctx, o.access, tagged(0, []byte("a"))), p2p.Conflict, "")
		check(t, o.prepare(o.access, sim.Powers().Bytes()))

		bad := tagged(1, []byte("b"))
		bad.Data = []byte("c")
		refused("a bad tag", o.upload(ctx, o.access, tagged(0, []byte("a")), bad), p2p.Invalid, "")
		refused("a tag that is no point", o.upload(ctx, o.access, p2p.Chunk{Data: []byte("a")}), p2p.Invalid, "")
		_, err := o.sign(o.terms(1), o.access.Grant)
		refused("terms on chunks from a refused upload", err, p2p.NotFound, "")
		check(t, o.upload(ctx, o.access, tagged(0, []byte("a")), tagged(1, []byte("b"))))
		_, err = o.sign(o.terms(1<<31), o.access.Grant)
		refused("terms on chunks never sent", err, p2p.NotFound, "")
		for what, test := range map[string]struct {
			change func(*ledger.Terms)
			code   p2p.Code
		}{
			"another key":      {func(t *ledger.Terms) { t.Key = por.NewSecretKey([32]byte{}).Public().Bytes() }, p2p.NotFound},
			"another node":     {func(t *ledger.Terms) { t.Provider = sim.ID("other") }, p2p.Invalid},
			"an open promise":  {func(t *ledger.Terms) { t.AdmitBy = 1 << 40 }, p2p.Denied},
			"a future version": {func(t *ledger.Terms) { t.Version.Number, t.Opened = 2, 2 }, p2p.Conflict},
		} {
			terms := o.terms(2)
			test.change(&terms)
			_, err := o.sign(terms, o.access.Grant)
			refused("terms with "+what, err, test.code, "")
		}
		opening := must.Get(o.sign(o.terms(2), o.access.Grant))
		check(t, o.submit(opening))
		await(t, "the deal is proved", func() bool { return c.status("storage-0").Storage.Round.Accepted == 1 })
		refused("a replayed revision", o.submit(opening), p2p.Conflict, ledger.RuleUpdate)
		refused("new contents under a live label", o.upload(ctx, o.access, tagged(0, []byte("z"))), p2p.Invalid, "")
		spoiled := tagged(0, []byte("a"))
		spoiled.Data = []byte("z")
		check(t, o.upload(ctx, o.access, spoiled)) // the chunk that the node holds is left as it is

		thief := c.bareOwner()
		for _, grant := range []ledger.Grant{o.access.Grant, ledger.NewGrant(c.Network.Genesis.ID(), sim.Key("thief"), thief.host.ID())} {
			thief.access.Grant = grant
			refused("a thief's upload", thief.upload(ctx, thief.access, tagged(5, []byte("a"))), p2p.Denied, "")
			_, err = thief.sign(o.terms(1), grant)
			refused("a thief's terms", err, p2p.Denied, "")
		}
		closing := ledger.Revision{Terms: opening.Terms}
		closing.Terms.Number, closing.Terms.Previous, closing.Terms.End = 1, opening.CID(), 0
		closing.Terms.Version, closing.Terms.Labels.Add = ledger.Version{Number: 2, Revised: 1}, nil
		closing.SignAsOwner(c.Network.Genesis.ID(), sim.Key("thief"))
		refused("a thief's removal", thief.submit(closing), p2p.Invalid, ledger.RuleSignatures)

		since := c.Size()
		await(t, "the deal is still proved", func() bool {
			round := c.status("storage-0").Storage.Round
			return round.Slot > since && round.Accepted == 1
		})
	})
}

func TestAFloodCostsHonestNodesNoSlot(t *testing.T) {
	c := up(t, testnet.Plan{Time: 1, Storage: 1, Period: 2 * time.Second})
	r, owner, flooder := c.rogue(), c.owner(), c.bareOwner()
	put(t, owner, "v", noise(1, 1<<20))
	check(t, flooder.prepare(flooder.access, sim.Powers().Bytes()))
	from, storage, timeNode := c.Size(), c.id("storage-0"), c.id("time-0")

	var chunks []p2p.Chunk
	for offset := range uint32(32) {
		chunk := tagged(offset, noise(2, por.ChunkSize))
		chunk.Data[0]++ // so that each upload is checked in full, and then takes no room
		chunks = append(chunks, chunk)
	}
	wide := ledger.Query{Size: from}
	for slot := range from {
		wide.Wants = append(wide.Wants, ledger.Want{Slot: slot, Work: 1, Deals: make([]ledger.DealID, ledger.MaxWantedDeals/from)})
	}
	floods := []func(context.Context) error{
		func(ctx context.Context) error { return flooder.upload(ctx, flooder.access, chunks...) },
		func(ctx context.Context) error { _, err := flooder.host.Remote(storage).Open(ctx, wide); return err },
		func(ctx context.Context) error { _, err := flooder.host.Remote(timeNode).Open(ctx, wide); return err },
		func(ctx context.Context) error {
			state := r.replica.Position().State
			request := p2p.Answers{Slot: state.Size()}
			for i := range p2p.MaxAnswers {
				request.Answers = append(request.Answers, p2p.Answer{Deal: state.Deals()[i%2].ID, Proof: noise(3, por.ProofSize)})
			}
			_, err := p2p.Call(ctx, r.host, timeNode, p2p.MethodAnswer, request)
			return err
		},
	}
	must.Get(r.replica.Await(t.Context(), func(p replica.Position) bool { return len(p.State.Deals()) == 2 }))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	var group sync.WaitGroup
	var sent atomic.Int64
	for _, flood := range floods {
		for range 4 {
			group.Go(func() {
				for i := 0; i < 2000 && ctx.Err() == nil; i++ {
					_ = flood(ctx)
					sent.Add(1)
				}
			})
		}
	}
	c.AwaitSlots(4)
	stop()
	group.Wait()
	if deal := dealWith(t, must.Get(owner.Audit(t.Context(), "v", lenient())), storage); deal.Slots < 4 || len(deal.Outages) > 0 || sent.Load() < 100 {
		t.Fatalf("after %d requests: %+v", sent.Load(), deal)
	}
}
