package p2p

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

// MaxSlotBytes bounds a slot at the highest limits that a genesis may set.
const MaxSlotBytes = 28 << 20

// MaxTipBytes bounds a tip with the most rosters and amendments, and fits into one gossip message.
const MaxTipBytes = 768 << 10

// MaxStandings is the most storage nodes that one request may ask about.
const MaxStandings = 1024

// AliasesRequest asks for an owner's volumes after a given alias.
type AliasesRequest struct {
	_     struct{} `cbor:",toarray"`
	Owner ledger.Identity
	After tree.Hash
}

// coldTimeout allows for thousands of seeks on a hard disk.
const coldTimeout = time.Minute

var (
	methodTip = Method[None, ledger.Tip]{
		Name: "tip", MaxRequest: 1, MaxReply: MaxTipBytes, Timeout: 5 * time.Second,
		PerPeer: 16, Total: 256, PerSecond: 200,
	}
	methodRun = Method[archive.RunRequest, archive.Run]{
		Name: "slots", MaxRequest: 64, MaxReply: MaxSlotBytes + 8<<20, Timeout: coldTimeout,
		PerPeer: 2, Total: 32, PerSecond: 100, bulk: true,
	}
	methodClaim = Method[ledger.ClaimRequest, ledger.Claim]{
		Name: "claim", MaxRequest: 256, MaxReply: ledger.MaxClaimBytes + 1<<20, Timeout: coldTimeout,
		PerPeer: 2, Total: 16, PerSecond: 200, bulk: true,
	}
	methodOpen = Method[ledger.Query, ledger.Openings]{
		Name: "open", MaxRequest: 1 << 20, MaxReply: 24 << 20, Timeout: coldTimeout,
		PerPeer: 2, Total: 16, PerSecond: 200, bulk: true,
	}
	methodAliases = Method[AliasesRequest, []tree.Hash]{
		Name: "volumes", MaxRequest: 128, MaxReply: 256 << 10, Timeout: 10 * time.Second,
		PerPeer: 2, Total: 16, PerSecond: 20,
	}
	methodStandings = Method[[]ledger.Identity, []archive.Standing]{
		Name: "standings", MaxRequest: 34*MaxStandings + 8, MaxReply: 32 << 10, Timeout: 5 * time.Second,
		PerPeer: 2, Total: 16, PerSecond: 20,
	}
)

// runMethod returns methodRun as it applies to a request. A node needs outlines to answer,
// so they are exempt from the rates, and a silent peer is soon left.
func runMethod(request archive.RunRequest) Method[archive.RunRequest, archive.Run] {
	m := methodRun
	if request.OutlinesOnly {
		m.bulk = false
		m.Timeout = 10 * time.Second
	}
	return m
}

// catchUpWait is how long a request for a head that is on its way may wait.
const catchUpWait = 2 * time.Second

// ServeEvidence answers light clients from source.
func (h *Host) ServeEvidence(source audit.Peer) {
	Handle(h, methodTip, func(ctx context.Context, _ ledger.Identity, _ None) (ledger.Tip, error) {
		return source.Tip(ctx)
	})
	h.refuseOtherVersions()
	h.serveClock()
	Handle(h, methodClaim, func(ctx context.Context, _ ledger.Identity, request ledger.ClaimRequest) (ledger.Claim, error) {
		return source.Claim(ctx, request)
	})
	Handle(h, methodOpen, func(ctx context.Context, _ ledger.Identity, query ledger.Query) (ledger.Openings, error) {
		return source.Open(ctx, query)
	})
}

// ServeLedger answers light clients, owners and other nodes from a store.
func (h *Host) ServeLedger(s *archive.Store) {
	source := patientStore{s}
	h.ServeEvidence(source)
	serve(h, methodRun, anyone, func(ctx context.Context, out *stream, _ ledger.Identity, request archive.RunRequest) error {
		source.await(ctx, request.Size)
		run, err := notFound(s.Run(request))
		if err != nil {
			return err
		}
		out.bulk = runMethod(request).bulk
		return send(out, run, methodRun.MaxReply)
	})
	Handle(h, methodAliases, func(_ context.Context, _ ledger.Identity, request AliasesRequest) ([]tree.Hash, error) {
		return s.Aliases(request.Owner, request.After)
	})
	Handle(h, methodStandings, func(_ context.Context, _ ledger.Identity, nodes []ledger.Identity) ([]archive.Standing, error) {
		return s.Standings(nodes)
	})
}

// A patientStore waits for the newest slot, whose head may have reached the asker first.
type patientStore struct{ *archive.Store }

// await waits a moment for the store to reach a size that is one or two slots ahead.
func (s patientStore) await(ctx context.Context, size uint64) {
	signed := s.View().Signed()
	if size <= signed || size > signed+2 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	_, _ = s.Await(ctx, func(v archive.View) bool { return v.Signed() >= size }) // the read then says what is missing
}

func (s patientStore) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	s.await(ctx, request.Size)
	return notFound(s.Store.Claim(ctx, request))
}

func (s patientStore) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	s.await(ctx, query.Size)
	return notFound(s.Store.Open(ctx, query))
}

// notFound turns the lack of a slot into the refusal NotFound.
func notFound[T any](value T, err error) (T, error) {
	if errors.Is(err, archive.ErrNotKept) {
		err = NotFound.Errorf("%w", err)
	}
	return value, err
}

// A Remote is another node's copy of the ledger. Nothing that it returns is verified.
type Remote struct {
	host *Host
	ID   ledger.Identity
}

// Remote returns the ledger as a node serves it.
func (h *Host) Remote(node ledger.Identity) Remote { return Remote{h, node} }

// ask calls a method, and names the node in its error.
func ask[Request, Reply any](ctx context.Context, r Remote, m Method[Request, Reply], request Request) (Reply, error) {
	reply, err := Call(ctx, r.host, r.ID, m, request)
	if err != nil && !errors.Is(err, ErrUnreachable) {
		err = fmt.Errorf("node %s: %w", r.ID.Short(), err)
	}
	return reply, err
}

// Tip implements audit.Peer.
func (r Remote) Tip(ctx context.Context) (ledger.Tip, error) { return ask(ctx, r, methodTip, None{}) }

// Claim implements audit.Peer.
func (r Remote) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	return ask(ctx, r, methodClaim, request)
}

// Open implements audit.Peer.
func (r Remote) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	return ask(ctx, r, methodOpen, query)
}

// Run fetches consecutive slots.
func (r Remote) Run(ctx context.Context, request archive.RunRequest) (archive.Run, error) {
	return ask(ctx, r, runMethod(request), request)
}

// Aliases fetches a page of an owner's volumes.
func (r Remote) Aliases(ctx context.Context, request AliasesRequest) ([]tree.Hash, error) {
	return ask(ctx, r, methodAliases, request)
}

// Standings fetches the records of up to MaxStandings storage nodes.
func (r Remote) Standings(ctx context.Context, nodes []ledger.Identity) ([]archive.Standing, error) {
	standings, err := ask(ctx, r, methodStandings, nodes)
	if err == nil && len(standings) != len(nodes) {
		return nil, fmt.Errorf("node %s sent %d standings for %d nodes", r.ID.Short(), len(standings), len(nodes))
	}
	return standings, err
}

// Head fetches and verifies the node's newest head.
func (r Remote) Head(ctx context.Context) (*ledger.Head, error) {
	tip, err := r.Tip(ctx)
	if err != nil {
		return nil, err
	}
	return r.host.genesis.VerifyTip(tip)
}
