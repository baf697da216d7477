package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// Upgrade raises the ledger to the newest format, and returns a head that has it.
// Unless forced, it refuses while a time node does not answer.
func (h *Home) Upgrade(ctx context.Context, options AdminOptions) (*ledger.Head, error) {
	a, head, err := h.asAdmin(ctx, "", options)
	if err != nil {
		return nil, err
	}
	defer a.host.Close()
	amendment := head.Charter.Draft()
	if amendment.Format == ledger.NewestFormat {
		a.notify("the ledger was at the newest format already")
		return a.awaitSlot(ctx, head, head.Charter.FirstTallied())
	}
	if err := a.checkTimeNodes(ctx, head); err != nil {
		return nil, err
	}
	amendment.Format = ledger.NewestFormat
	return a.amend(ctx, head, amendment)
}

// checkTimeNodes refuses, unless forced, while a time node does not answer.
func (a *admin) checkTimeNodes(ctx context.Context, head *ledger.Head) error {
	errs := parallel.Try(len(head.Members), len(head.Members), func(i int) error {
		_, err := a.position(ctx, head.Members[i])
		return err
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	for i, err := range errs {
		if err == nil {
			continue
		}
		problem := fmt.Sprintf("time node %s does not answer (%v)", head.Members[i], err)
		if !a.options.Force {
			return fault.Inputf("%s; start it, or pass --force", problem)
		}
		a.notify("warning: %s", problem)
	}
	return nil
}

// maxOverwork is how many times what fits a period a retune may force. The next amendment needs a slot, too.
const maxOverwork = 10

// Retune changes the work per slot to that many leaves or, with 0, to what the leading
// time node does in most of a period. It returns a head that has the new work.
func (h *Home) Retune(ctx context.Context, leaves uint64, options AdminOptions) (*ledger.Head, error) {
	a, head, err := h.asAdmin(ctx, "", options)
	if err != nil {
		return nil, err
	}
	defer a.host.Close()
	amendment := head.Charter.Draft()
	if amendment.Format == ledger.Format {
		return nil, fault.Inputf("a ledger of format %d cannot change its work; run `stornad admin upgrade` first", ledger.Format)
	}
	fits, err := a.measureLeader(ctx, head)
	if err != nil {
		return nil, err
	}
	leaves = cmp.Or(leaves, fits)
	takes := units.Duration(time.Duration(min(float64(leaves)/float64(fits)*workShare*float64(a.genesis.Period()), 1e18)))
	switch {
	case leaves/maxOverwork > fits:
		return nil, fault.Inputf("%d leaves would take the leader about %s a slot, and undoing that needs a slot; %d fit the period", leaves, takes, fits)
	case float64(leaves)*workShare > float64(fits) && !options.Force:
		return nil, fault.Inputf("%d leaves would take the leader about %s, over the period, so every audit would lose coverage; %d fit, or pass --force", leaves, takes, fits)
	}
	a.notify("the work goes from %d leaves a slot to %d, which take the leader about %s", amendment.WorkLeaves, leaves, takes)
	amendment.WorkLeaves = leaves
	return a.amend(ctx, head, amendment)
}

// measureLeader returns the leaves that fit a period on the time node that leads.
func (a *admin) measureLeader(ctx context.Context, head *ledger.Head) (uint64, error) {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		for _, member := range head.Members {
			if position, _ := a.position(ctx, member); position.Leader { // one that does not answer does not lead
				leaves, err := p2p.Call(ctx, a.host, member, methodPace, ledger.NewGrant(a.genesis.ID(), a.key, a.host.ID()))
				return max(leaves, 1), err
			}
		}
		if !latest.Sleep(ctx, time.Second) {
			return 0, ctx.Err()
		}
	}
	return 0, errors.New("no time node leads, so none can be measured; start the time nodes")
}

// amend sends an amendment until a slot admits it, and waits for the first slot that it governs.
func (a *admin) amend(ctx context.Context, head *ledger.Head, amendment ledger.Amendment) (*ledger.Head, error) {
	count, period := len(head.Tip.Amendments), a.genesis.Period()
	a.notify("waiting for a slot to admit the amendment")
	for deadline := time.Now().Add(max(5*period, 30*time.Second)); len(head.Tip.Amendments) == count; {
		// It is signed anew only once no slot can admit the last.
		if amendment.Slot <= head.Size || amendment.Signature == (ledger.Signature{}) {
			amendment.Slot = max(amendment.Slot, head.Size+1+a.genesis.Slots(2*time.Second))
			amendment.Sign(a.genesis.ID(), a.key)
		}
		errs := parallel.Try(len(head.Members), len(head.Members), func(i int) error {
			_, err := p2p.Call(ctx, a.host, head.Members[i], p2p.MethodAmend, amendment)
			return err
		})
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("no slot has admitted the amendment yet: %w", cmp.Or(parallel.First(errs), errors.New("the ledger is not moving")))
		}
		if head = a.nextHead(ctx, head); ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	admitted := head.Tip.Amendments[count]
	if admitted.Format != amendment.Format || admitted.WorkLeaves != amendment.WorkLeaves {
		return nil, errors.New("another amendment was admitted first; run this again")
	}
	return a.awaitSlot(ctx, head, admitted.Slot)
}

// nextHead pauses, and returns the newest head known.
func (a *admin) nextHead(ctx context.Context, head *ledger.Head) *ledger.Head {
	latest.Sleep(ctx, min(a.genesis.Period()/4, 2*time.Second))
	if next, err := a.head(ctx); err == nil && next.Compare(head) > 0 {
		return next
	}
	return head
}

func (a *admin) awaitSlot(ctx context.Context, head *ledger.Head, slot uint64) (*ledger.Head, error) {
	if head.Size > slot || slot == 0 {
		return head, nil
	}
	a.notify("the amendment is on the ledger, and takes effect in slot %d whether or not you wait", slot)
	waiting, cancel := context.WithTimeout(ctx, max(time.Duration(slot-head.Size+2*maxOverwork)*a.genesis.Period(), 30*time.Second))
	defer cancel()
	for head.Size <= slot && waiting.Err() == nil {
		head = a.nextHead(waiting, head)
	}
	if head.Size <= slot {
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("the amendment is on the ledger, but slot %d has not been sealed; check the time nodes", slot))
	}
	return head, nil
}
