package acceptance

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/por"
)

// A rogue is a storage node that speaks the real protocols, keeps its chunks
// in memory, and answers only as and when a test tells it to.
type rogue struct {
	host    *p2p.Host
	replica *replica.Replica
	// serve, if set, replaces the bytes of each download.
	serve atomic.Pointer[func(context.Context, []byte) []byte]

	mu     sync.Mutex
	powers *por.Powers
	chunks map[por.Label]p2p.Chunk
}

func (c *cluster) rogue() *rogue {
	key := sim.Key("rogue")
	r := &rogue{host: host(c.t, c.Network, p2p.RoleStorage, key), chunks: map[por.Label]p2p.Chunk{}}
	db := must.Get(store.Open(filepath.Join(c.t.TempDir(), "ledger.db"), c.Network.Genesis))
	r.replica = must.Get(replica.New(replica.Config{Host: r.host, Store: db}))
	p2p.Handle(r.host, p2p.MethodOffer, func(context.Context, ledger.Identity, ledger.Identity) (p2p.Offer, error) {
		return p2p.Offer{Free: 1 << 40, MaxSlots: 1 << 40}, nil
	})
	p2p.Handle(r.host, p2p.MethodPrepare, func(_ context.Context, _ ledger.Identity, request p2p.PrepareRequest) (bool, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if len(request.Powers) > 0 {
			r.powers = must.Get(por.ParsePowers(request.Powers))
		}
		return r.powers != nil, nil
	})
	p2p.Handle(r.host, p2p.MethodMissing, func(_ context.Context, _ ledger.Identity, request p2p.MissingRequest) (ledger.Labels, error) {
		if request.Access.Shelf.Kind == p2p.Segments {
			return request.Labels, nil
		}
		return nil, nil
	})
	p2p.Handle(r.host, p2p.MethodSign, func(_ context.Context, _ ledger.Identity, request p2p.SignRequest) (ledger.Signature, error) {
		revision := ledger.Revision{Terms: request.Terms}
		revision.SignAsProvider(c.Network.Genesis.ID(), key)
		return revision.ProviderSignature, nil
	})
	r.host.HandleUploads(func(context.Context, ledger.Identity, p2p.Access) (p2p.Intake, error) { return r, nil })
	r.host.HandleDownloads(func(ctx context.Context, request p2p.DownloadRequest, _ []byte) ([]byte, error) {
		data, _, _ := r.read(request.Label)
		if serve := r.serve.Load(); serve != nil {
			data = (*serve)(ctx, data)
		}
		return data, nil
	})
	check(c.t, r.host.Start())
	var following sync.WaitGroup
	following.Go(func() { r.replica.Run(c.t.Context()) })
	c.t.Cleanup(func() {
		following.Wait()
		r.host.Close()
		db.Close()
	})
	probe := c.Client(client.Config{})
	await(c.t, "the rogue can be found", func() bool {
		peers, _ := probe.Peers(c.t.Context())
		return slices.ContainsFunc(peers, func(p p2p.Peer) bool { return p.ID == r.host.ID() })
	})
	return r
}

func (r *rogue) Add(chunk p2p.Chunk) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	chunk.Data = slices.Clone(chunk.Data)
	r.chunks[chunk.Label] = chunk
	return nil
}

func (r *rogue) Commit() error { return nil }

func (r *rogue) read(label por.Label) ([]byte, por.Tag, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.chunks[label].Data), r.chunks[label].Tag, nil
}

func (r *rogue) prove(state *ledger.State, deal *ledger.Deal, read por.ReadFunc) p2p.Answer {
	r.mu.Lock()
	powers := r.powers
	r.mu.Unlock()
	return p2p.Answer{Deal: deal.ID, Proof: must.Get(por.Prove(powers, deal.Statement(state.Genesis(), state.Seed(), nil).Expand(), read))}
}

// answer sends the answers for a fresh slot, and returns that slot and the rejections.
func (r *rogue) answer(t *testing.T, answers func(*ledger.State) []p2p.Answer) (uint64, []p2p.Rejection) {
	for range 50 {
		last := r.replica.Position().State.Size()
		state := must.Get(r.replica.Await(t.Context(), func(p replica.Position) bool { return p.State.Size() > last })).State
		rejections, err := p2p.Call(t.Context(), r.host, state.Members()[0], p2p.MethodAnswer, p2p.Answers{Slot: state.Size(), Answers: answers(state)})
		if !errors.Is(err, p2p.Conflict) {
			check(t, err)
			return state.Size(), rejections
		}
	}
	t.Fatal("no answer came in time")
	return 0, nil
}

// shift adds a point to a proof's σ.
func shift(answer p2p.Answer, by bls.G1Affine) p2p.Answer {
	var sigma bls.G1Affine
	must.Get(sigma.SetBytes(answer.Proof))
	raw := sigma.Add(&sigma, &by).Bytes()
	answer.Proof = append(raw[:], answer.Proof[por.TagSize:]...)
	return answer
}

func TestACheatingStorageNodeIsCaught(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 0)
		r, owner := c.rogue(), c.owner()
		put(t, owner, "other", []byte("x"))
		id := put(t, owner, "v", []byte("old")).Deals[0].Deal
		before := must.Get(r.replica.Await(t.Context(), func(p replica.Position) bool { return p.State.Deal(id) != nil })).State
		put(t, owner, "v", []byte("new"))
		must.Get(r.replica.Await(t.Context(), func(p replica.Position) bool { return p.State.Deal(id).Terms.Number == 1 }))

		honest := func(s *ledger.State) p2p.Answer { return r.prove(s, s.Deal(id), r.read) }
		other := func(s *ledger.State) p2p.Answer {
			return r.prove(s, s.Deals()[slices.IndexFunc(s.Deals(), func(d *ledger.Deal) bool { return d.ID != id })], r.read)
		}
		dropping := func(count int) func(*ledger.State) p2p.Answer {
			return func(s *ledger.State) p2p.Answer {
				left := count
				return r.prove(s, s.Deal(id), func(label por.Label) ([]byte, por.Tag, error) {
					data, tag, _ := r.read(label)
					if left--; left >= 0 {
						clear(data)
					}
					return data, tag, nil
				})
			}
		}
		_, _, g1, _ := bls.Generators()
		torsion, stale := bls.GeneratePointNotInG1(fp.NewElement(7)), honest(r.replica.Position().State)
		var cheated []uint64
		for name, test := range map[string]struct {
			answer func(*ledger.State) p2p.Answer
			want   error
		}{
			"drops a chunk":          {dropping(1), por.ErrProof},
			"keeps only tags":        {dropping(64), por.ErrProof},
			"replays an old answer":  {func(*ledger.State) p2p.Answer { return stale }, por.ErrProof},
			"replays another deal's": {func(s *ledger.State) p2p.Answer { return p2p.Answer{Deal: id, Proof: other(s).Proof} }, por.ErrProof},
			"serves an old revision": {func(s *ledger.State) p2p.Answer { return r.prove(s, before.Deal(id), r.read) }, por.ErrProof},
			"leaves the subgroup":    {func(s *ledger.State) p2p.Answer { return shift(honest(s), *new(bls.G1Affine).FromJacobian(&torsion)) }, por.ErrEncoding},
			"sends infinity": {func(*ledger.State) p2p.Answer {
				proof := make([]byte, por.ProofSize)
				proof[0], proof[80] = 0xc0, 0xc0
				return p2p.Answer{Deal: id, Proof: proof}
			}, por.ErrEncoding},
		} {
			slot, rejections := r.answer(t, func(s *ledger.State) []p2p.Answer { return []p2p.Answer{test.answer(s), other(s)} })
			if len(rejections) != 1 || rejections[0].Deal != id || rejections[0].Reason != ledger.RuleProof.Errorf("%w", test.want).Error() {
				t.Errorf("%s: %+v", name, rejections)
			}
			cheated = append(cheated, slot)
		}
		if _, rejections := r.answer(t, func(s *ledger.State) []p2p.Answer {
			return []p2p.Answer{shift(honest(s), g1), shift(other(s), *new(bls.G1Affine).Neg(&g1))}
		}); len(rejections) != 2 {
			t.Errorf("two proofs made to cancel: %+v", rejections)
		}
		if _, rejections := r.answer(t, func(s *ledger.State) []p2p.Answer {
			return []p2p.Answer{stale, stale, {Deal: ledger.DealID{1}, Proof: honest(s).Proof}}
		}); len(rejections) != 3 {
			t.Errorf("a repeated answer and an unknown deal: %+v", rejections)
		}
		c.AwaitSlots(1)
		if deal := must.Get(owner.Audit(t.Context(), "v", lenient())).Deals[0]; deal.Proven > 0 || deal.To < slices.Max(cheated) {
			t.Errorf("%+v", deal)
		}
		if must.Get(owner.Audit(t.Context(), "other", lenient())).Deals[0].Proven == 0 {
			t.Error("the bad answers cost the good ones their place")
		}
		stranger := host(t, c.Network, "", nil)
		if _, err := p2p.Call(t.Context(), stranger, c.id("time-0"), p2p.MethodAnswer, p2p.Answers{}); !errors.Is(err, p2p.Denied) {
			t.Errorf("a stranger's answers: %v", err)
		}
	})
}

func TestGetRoutesAroundLyingAndSlowNodes(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		r, owner, data := c.rogue(), c.owner(), noise(1, 3<<20)
		put(t, owner, "v", data)
		// With the honest node down for a slot and the rogue answering, the ledger says to ask the rogue first.
		c.Stop("storage-0")
		await(t, "only the rogue is proving", func() bool {
			r.answer(t, func(s *ledger.State) []p2p.Answer {
				return []p2p.Answer{r.prove(s, s.Deals()[slices.IndexFunc(s.Deals(), func(d *ledger.Deal) bool { return d.Terms.Provider == r.host.ID() })], r.read)}
			})
			c.AwaitSlots(1)
			c.Stop("time-0")
			if failing := must.Get(owner.List(t.Context()))[0].Failing; slices.Equal(failing, []ledger.Identity{c.id("storage-0")}) {
				return true
			}
			c.Start("time-0")
			return false
		})
		c.Start("storage-0")
		var asked atomic.Int64
		for _, serve := range []func(context.Context, []byte) []byte{
			func(context.Context, []byte) []byte { asked.Add(1); <-t.Context().Done(); return nil },
			func(_ context.Context, data []byte) []byte { asked.Add(1); data[9]++; return data },
		} {
			r.serve.Store(&serve)
			asked.Store(0)
			if wantBack(t, owner, "v", data); asked.Load() == 0 {
				t.Error("the rogue was never asked")
			}
		}
		c.Stop("storage-0")
		if _, err := fetch(t, owner, "v"); !errors.Is(err, client.ErrUnrecoverable) {
			t.Errorf("with only the liar left: %v", err)
		}
	})
}

func TestRepairReplacesANodeThatLiesAboutItsChunks(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		r, owner := c.rogue(), c.owner()
		put(t, owner, "v", []byte("x"))
		r.serve.Store(new(func(context.Context, []byte) []byte { return []byte("garbage") }))
		c.join("spare", c.Network, "role", "storage")
		c.AwaitSlots(2)
		result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{}))
		if len(result.Moves) != 1 || result.Moves[0].From != r.host.ID() || !strings.Contains(result.Moves[0].Reason, "not what was stored") {
			t.Fatalf("%+v", result)
		}
	})
}
