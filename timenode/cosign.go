package timenode

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

// clockTolerance is how far a slot's time may lie from a fellow member's clock.
const clockTolerance = 30 * time.Second

var errSuperseded = errors.New("the admin has handed the ledger to another time node, from an earlier slot than this node's last")

func (n *Node) allowMember(from ledger.Identity) error {
	if !n.isMember(from) {
		return p2p.Denied.Errorf("only the ledger's time nodes may ask that")
	}
	return nil
}

// approve comes before a slot is proposed. Once raft has agreed on a slot it
// is final, so a leader with a wrong clock has to be stopped here.
func (n *Node) approve(_ context.Context, _ ledger.Identity, header ledger.Header) (p2p.None, error) {
	if skew := header.Time().Sub(n.config.Now()).Abs(); skew > clockTolerance {
		return p2p.None{}, p2p.Invalid.Errorf("the slot's time is %s off this node's clock", units.Duration(skew))
	}
	return p2p.None{}, nil
}

func (n *Node) cosign(ctx context.Context, _ ledger.Identity, at ledger.Commitment) (ledger.Cosignature, error) {
	view, err := n.store.Await(ctx, func(v archive.View) bool { return v.State.Size() >= at.Size })
	if err != nil {
		return ledger.Cosignature{}, p2p.Failed.Errorf("the node does not have %d slots yet", at.Size)
	}
	// An old time is no fault: the slot may have been agreed just before an outage.
	if ahead := view.State.Last().Time().Sub(n.config.Now()); ahead > clockTolerance {
		return ledger.Cosignature{}, p2p.Invalid.Errorf("the slot's time is %s ahead of this node's clock", units.Duration(ahead))
	}
	return n.signOwn(at)
}

// signOwn is the one place where heads are signed.
func (n *Node) signOwn(at ledger.Commitment) (ledger.Cosignature, error) {
	if n.config.Replica.Status().Superseded {
		return ledger.Cosignature{}, errSuperseded
	}
	if n.status.Get().Waiting {
		return ledger.Cosignature{}, p2p.Failed.Errorf("the node is still catching up with its peers")
	}
	if root, err := n.store.RootAt(at.Size); err != nil || root != at.Root {
		return ledger.Cosignature{}, p2p.Conflict.Errorf("that head is not of this node's ledger")
	}
	return n.genesis.Cosign(n.config.Key, at), nil
}

// fromMajority asks all members at once, and returns as soon as most have agreed or cannot.
func fromMajority[T any](ctx context.Context, members []ledger.Identity, ask func(context.Context, ledger.Identity) (T, error)) ([]T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type reply struct {
		value T
		err   error
	}
	replies := make(chan reply, len(members))
	for _, member := range members {
		go func() {
			value, err := ask(ctx, member)
			if err != nil {
				err = fmt.Errorf("time node %s: %w", member.Short(), err)
			}
			replies <- reply{value, err}
		}()
	}
	var values []T
	var failure error
	for range members {
		if r := <-replies; r.err == nil {
			values = append(values, r.value)
		} else if !errors.Is(failure, p2p.Invalid) {
			failure = r.err
		}
		if len(values) == majority(members) {
			return values, nil
		}
	}
	return nil, failure
}

// signHead gathers a majority's signatures on the stored ledger, and announces the head.
func (n *Node) signHead(ctx context.Context, state *ledger.State) error {
	at := state.Commitment()
	cosignatures, err := fromMajority(ctx, state.Members(), func(ctx context.Context, member ledger.Identity) (ledger.Cosignature, error) {
		if member == n.id {
			return n.signOwn(at)
		}
		c, err := p2p.Call(ctx, n.config.Host, member, p2p.MethodCosign, at)
		if err == nil && (c.Signer != member || !n.genesis.Cosigned(c, at)) {
			err = errors.New("its signature is invalid")
		}
		return c, err
	})
	if err != nil {
		return err
	}
	head, err := n.store.HeadFor(at.Size, n.genesis.Note(at, cosignatures...))
	if err == nil {
		err = n.store.Append(archive.Batch{Head: head})
	}
	if err == nil {
		n.config.Replica.Publish(ctx, head)
	}
	return err
}

func (n *Node) seekApproval(ctx context.Context, members []ledger.Identity, header ledger.Header) error {
	_, err := fromMajority(ctx, members, func(ctx context.Context, member ledger.Identity) (p2p.None, error) {
		if member == n.id {
			return p2p.None{}, nil
		}
		return p2p.Call(ctx, n.config.Host, member, p2p.MethodApprove, header)
	})
	return err
}
