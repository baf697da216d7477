package upkeep

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
)

// A Plan says what a repair is to look at. The zero value checks every chunk, and replaces whichever node fails.
type Plan struct {
	// Replace moves these nodes' chunks elsewhere, even if they seem healthy.
	Replace []ledger.Identity
	// Spare leaves these nodes' deals alone if they do not answer.
	Spare []ledger.Identity
	// Suspects, unless it is nil, are the only chunks that the nodes read.
	Suspects transfer.Holdings
	// Avoid are the last choice as a new node.
	Avoid []ledger.Identity
}

// A Result says what a repair did. Rebuilt counts the chunks sent, and Uploaded their bytes.
type Result struct {
	Rebuilt, Uploaded uint64
	Moves             []Move
}

// A Move is one node's chunks going to another.
type Move struct {
	From, To ledger.Identity
	Reason   string
}

// LogMoves logs each of a repair's moves.
func (r *Result) LogMoves(log *slog.Logger) {
	for _, move := range r.Moves {
		log.Info("moved a share", "from", move.From, "to", move.To, "reason", move.Reason)
	}
}

// RepairName claims one of the owner's volumes, and repairs it.
func (s *Service) RepairName(ctx context.Context, name string, plan Plan) (*Result, error) {
	v, release, err := s.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	for _, node := range plan.Replace {
		if !slices.Contains(v.Root.Holders, node) {
			return nil, fault.Inputf("storage node %s holds no part of %q", node, name)
		}
	}
	return s.Repair(ctx, v, plan)
}

// Repair rebuilds what a volume's nodes lack, and replaces those that are gone, leaving or lying.
// If only part of that can be done, it returns both the result and an error.
func (s *Service) Repair(ctx context.Context, v *lookup.Volume, plan Plan) (result *Result, err error) {
	t := s.dealer.Transfer(v)
	if s.dealer.Owns(v) {
		t.ReclaimLeftovers(v)
	}
	defer t.KeepHolds(ctx)()
	for _, node := range plan.Spare {
		t.Abandon(node)
	}
	err = s.dealer.RetryOnConflict(ctx, v, func(v *lookup.Volume) (err error) {
		for range transfer.MaxUndone {
			result, err = s.repairOnce(ctx, t, v, plan)
			s.dealer.NoteLostContents(v, err)
			if !errors.Is(err, transfer.ErrUndone) {
				break
			}
		}
		return err
	})
	return result, err
}

func (s *Service) repairOnce(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, plan Plan) (*Result, error) {
	r, err := s.newRepairing(ctx, t, v, plan)
	if err != nil {
		return nil, err
	}
	lost, err := r.diagnose(ctx)
	if err != nil {
		return nil, err
	}
	stranded := r.rehome(ctx, lost)
	// Segments go first: a full node takes only chunks that it can tell it has signed for.
	if err := r.relist(ctx); err != nil {
		return nil, err
	}
	if err := cmp.Or(ctx.Err(), r.rebuild(ctx)); err != nil {
		return nil, err
	}
	if _, err := r.publish(ctx); err != nil {
		return nil, err
	}
	return &r.result, cmp.Or(stranded, r.excused, r.unmended)
}
