package audit

import (
	"cmp"
	"context"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
)

// A Custody is what looks after a volume, as of a head. Its times are estimates.
type Custody struct {
	Keepers []Keeper `json:"keepers"`
	// LockSlot is the last slot of a lock in force, or 0.
	LockSlot    uint64    `json:"lock_slot"`
	LockedUntil time.Time `json:"locked_until,omitzero"`
}

// A Keeper has a mandate in force, up to slot EndSlot. A lock can lengthen its grace.
type Keeper struct {
	Peer       ledger.Identity `json:"peer"`
	EndSlot    uint64          `json:"end_slot"`
	Ends       time.Time       `json:"ends"`
	GraceSlots uint64          `json:"grace_slots"`
}

// CustodyOf returns the part of a custody that is in force.
func CustodyOf(c *ledger.Custody, head *ledger.Head) Custody {
	inForce := Custody{Keepers: []Keeper{}}
	locked := c.Lock.Holds(head.Size)
	if locked {
		inForce.LockSlot = c.Lock.Until
		inForce.LockedUntil = head.Estimate(c.Lock.Until)
	}
	for _, m := range c.Mandates {
		if m.Until < head.Size {
			continue
		}
		keeper := Keeper{Peer: m.Keeper, EndSlot: m.Until, Ends: head.Estimate(m.Until), GraceSlots: m.Grace}
		if locked {
			keeper.GraceSlots = max(m.Grace, ledger.LockGrace)
		}
		inForce.Keepers = append(inForce.Keepers, keeper)
	}
	return inForce
}

// Outages returns, for each of a volume's storage nodes that missed the last slot, the turn at which it began to.
// It needs a ledger of format 2 or later.
func (r *Reader) Outages(ctx context.Context, id ledger.VolumeID) (map[ledger.Identity]ledger.Cause, error) {
	size := r.v.head.Size
	// The span starts short, since a node that has dropped old slots can still show a recent turn.
	for slots := uint64(64); ; slots *= 16 {
		span := ledger.Span{From: size - min(size, slots), To: size - 1}
		a, err := hedged(ctx, r.v, func(ctx context.Context, v *verifier) (*account, error) {
			return v.summaryFromAny(ctx, id, nil, span)
		})
		if err != nil {
			return nil, err
		}
		causes, complete := a.outageCauses()
		if complete || span.From == 0 {
			return causes, nil
		}
	}
}

// outageCauses returns the turns that began the outages in which a summary ends.
// complete is false if one of those began before the summary's span.
func (a *account) outageCauses() (causes map[ledger.Identity]ledger.Cause, complete bool) {
	causes = map[ledger.Identity]ledger.Cause{}
	complete = true
	for _, h := range a.inForce(a.request.Size) {
		if h.missedAtEnd() == 0 {
			continue
		}
		last := len(h.summary.turns) - 1
		if last < 0 {
			complete = false
			continue
		}
		causes[h.Provider] = ledger.Cause{Before: h.summary.tallies[last].Hash, Turn: h.summary.turns[last]}
	}
	return causes, complete
}

// Locked visits, oldest first, every update since a volume's lock began, if it has one, in force or not.
// Unlike Volume, it takes bounded replies, whatever those updates hold.
func (r *Reader) Locked(ctx context.Context, id ledger.VolumeID, visit func(ledger.Update, ledger.Header)) error {
	state, err := hedged(ctx, r.v, func(ctx context.Context, v *verifier) (ledger.VolumeState, error) {
		return v.format.volumeState(ctx, id)
	})
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	due, from := state.Custody.Lock.Version, state.Custody.Lock.Since
	for due > 0 && due <= state.Version {
		page, err := r.updates(ctx, id, due, from)
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		for _, u := range page {
			visit(u.update, u.header)
			due++
			from = u.header.Number + 1
		}
	}
	return ctx.Err()
}

type datedUpdate struct {
	update ledger.Update
	header ledger.Header
}

// updates returns a volume's next few updates from a slot on, the first of which must have the version that is due.
func (r *Reader) updates(ctx context.Context, id ledger.VolumeID, due, from uint64) ([]datedUpdate, error) {
	return hedged(ctx, r.v, func(ctx context.Context, v *verifier) ([]datedUpdate, error) {
		return fromAny(ctx, v, func(peer Peer) ([]datedUpdate, error) {
			page, err := v.admittedUpdates(ctx, peer, id, due, from)
			if err != nil {
				return nil, err
			}
			return v.dateUpdates(page, id, due)
		})
	})
}

// dateUpdates checks that a page holds whole updates of the versions from due on, and adds their slots' headers.
func (v *verifier) dateUpdates(page []chronicle.Admitted, id ledger.VolumeID, due uint64) ([]datedUpdate, error) {
	var updates []datedUpdate
	for i, a := range page {
		if err := a.Update.CheckWhole(v.genesis.ID(), id, due+uint64(i)); err != nil {
			return nil, err
		}
		updates = append(updates, datedUpdate{update: a.Update, header: v.slots[a.Slot].header})
	}
	return updates, nil
}
