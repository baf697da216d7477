package ledger

import (
	"cmp"
	"crypto/ed25519"
	"slices"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/proofs/tree"
)

// A Cause says why a safe update closes a deal: its node has given notice, or it has missed every slot since a turn.
type Cause struct {
	_      struct{}  `cbor:",toarray"`
	Before tree.Hash // the deal's tally before that turn
	Turn   Turn
	Notice Signature
}

// GiveNotice returns a storage node's consent to the closing of a deal, for as long as that has this revision.
func GiveNotice(network, revision CID, key ed25519.PrivateKey) Signature {
	return sign(key, signed("notice", network, revision))
}

// Check reports whether a slot may close a node's deal, at that revision, for this cause. Tallies.CheckCauses holds the turn to the ledger.
func (c Cause) Check(network, revision CID, node Identity, slot, grace uint64) error {
	if c.Turn.Slot > 0 && slot-min(slot, c.Turn.Slot) >= grace || node.verifies(signed("notice", network, revision), c.Notice) {
		return nil
	}
	return RuleSafe.Errorf("storage node %s has neither given notice nor missed the last %d slots, so its share stays", node.Short(), grace)
}

// CheckCauses reports whether the outages that an update gives as its causes last up to the open slot.
func (t *Tallies) CheckCauses(network CID, update Update) error {
	for i := range update {
		terms := &update[i].Terms
		if cause := terms.Cause; cause.Turn != (Turn{}) && t.Deals[terms.Deal(network)] != (Tally{Hash: cause.Before}).After(cause.Turn) {
			return RuleSafe.Errorf("the ledger does not show storage node %s missing since slot %d", terms.Provider.Short(), cause.Turn.Slot)
		}
	}
	return nil
}

func (v *VolumeState) holding(t *Terms) *Holding {
	if at := slices.IndexFunc(v.Deals, func(h Holding) bool { return h.Provider == t.Provider && h.Opened == t.Opened }); at >= 0 {
		return &v.Deals[at]
	}
	return nil
}

// untouched returns the deals that an update leaves as they are, and that outlast its slot.
func (v *VolumeState) untouched(slot uint64, update Update) []Holding {
	return slices.DeleteFunc(slices.Clone(v.Deals), func(h Holding) bool {
		return h.Life.To <= slot || slices.ContainsFunc(update, func(r Revision) bool { return r.Terms.Provider == h.Provider && r.Terms.Opened == h.Opened })
	})
}

// CheckKept reports whether a slot may admit a whole update from a keeper, whose revisions' signatures have been checked.
func (v *VolumeState) CheckKept(network CID, slot uint64, update Update) error {
	c, first := &v.Custody, &update[0].Terms
	mandate := c.Mandate(first.Keeper, slot)
	if mandate == nil || !c.equal(&first.Custody) {
		return RuleSafe.Errorf("keeper %s has no such mandate in force", first.Keeper.Short())
	}
	// An audit would otherwise take the deals that a keeper leaves for all that the volume needs.
	if _, stated := quorum.Read(first.Manifest, first.Version.Number); !stated {
		return RuleSafe.Errorf("a keeper serves only a volume that states its quorum")
	}
	longest, ends := mandate.Until, map[int]uint64{} // of each share's deal, afterwards
	for i := range v.Deals {
		longest = max(longest, v.Deals[i].Life.To)
	}
	for _, h := range v.untouched(slot, update) {
		ends[c.shareOf(&h)] = h.Life.To
	}
	for i := range update {
		switch t, share := &update[i].Terms, c.shareWith(update[i].Terms.Anchor.Index); {
		case t.Closes():
		case ends[share] > 0:
			return RuleSafe.Errorf("a keeper cannot give a share a second deal")
		case t.End > longest:
			return RuleSafe.Errorf("a keeper cannot renew a deal beyond slot %d", longest)
		default:
			ends[share] = t.End
		}
	}
	for i := range update {
		t := &update[i].Terms
		old := v.holding(t)
		if old == nil {
			continue
		}
		if share := c.shareOf(old); share < 0 || ends[share] < old.Life.To || !t.Closes() && c.shareWith(t.Anchor.Index) != share {
			return RuleSafe.Errorf("the share of storage node %s must stay stored for as long as before", t.Provider.Short())
		}
		if t.Closes() {
			if err := t.Cause.Check(network, old.CID, t.Provider, slot, mandate.Grace); err != nil {
				return err
			}
		}
	}
	return nil
}

// Guarded reports whether the open slot admits these terms only in a safe update.
func (s *State) Guarded(t *Terms) bool { return s.Volume(t.Volume).guards(s.Size(), t) }

func (v VolumeHistory) guards(slot uint64, t *Terms) bool {
	return t.Kept() || v.State.Custody.Lock.Holds(slot)
}

func (v VolumeHistory) movesAfter(slot uint64, update Update) uint64 {
	moves := v.Moves
	for i := range update {
		if t := &update[i].Terms; v.guards(slot, t) && v.State.holding(t) == nil {
			moves++
		}
	}
	return moves
}

// CheckSafe is the part of CheckUpdate that holds an update to its volume's custody. It looks at no signature but those of notices.
func (s *State) CheckSafe(update Update) error {
	if len(update) == 0 {
		return RuleUpdate.Errorf("the update has no revision")
	}
	first, slot := &update[0].Terms, s.Size()
	history := s.Volume(first.Volume)
	if history.movesAfter(slot, update) > MaxMoves {
		return RuleLimit.Errorf("the volume's shares have moved %d times, so only its owner can open a deal, under no lock", history.Moves)
	}
	before := history.State
	err := cmp.Or(before.checkLockStart(slot, first), first.Custody.checkDeals(slot, before.untouched(slot, update), update))
	if err == nil && first.Kept() {
		err = before.CheckKept(s.genesis.ID(), slot, update)
	}
	if lock := before.Custody.Lock; err == nil && lock.Holds(slot) {
		err = s.checkLocked(lock, update)
	}
	return err
}

// checkLockStart keeps a false start from being planted for a later lock to go on from. It would hide the locked versions from readers.
func (v *VolumeState) checkLockStart(slot uint64, t *Terms) error {
	switch old, next := v.Custody.Lock, t.Custody.Lock; {
	case next.Version == 0, next.Version == old.Version && next.Since == old.Since:
	case next.Version != t.Version.Number || next.Since > slot || v.Version > 0 && next.Since <= v.Admitted:
		return RuleSafe.Errorf("a new lock must start with its own version, after the one before")
	}
	return nil
}

// checkDeals holds the deals that an update leaves to its own custody.
func (c *Custody) checkDeals(slot uint64, deals []Holding, update Update) error {
	for i := range update {
		if t := &update[i].Terms; !t.Closes() {
			deals = append(deals, Holding{Provider: t.Provider, Life: Span{To: t.End}})
		}
	}
	for _, deal := range deals {
		// It could rebuild its chunks on demand, and keep none.
		if c.Names(deal.Provider) {
			return RuleSafe.Errorf("%s cannot be both a keeper and a storage node of the volume", deal.Provider.Short())
		}
		if c.Lock.Holds(slot) && deal.Life.To < c.Lock.Until {
			return RuleSafe.Errorf("the deal with storage node %s would end before the lock does", deal.Provider.Short())
		}
	}
	if len(deals) == 0 && !c.IsZero() {
		return RuleSafe.Errorf("a volume that is removed has no keeper or lock")
	}
	return nil
}

// checkLocked also lets in no deal but a replacement: whoever has the owner's key could otherwise bury the volume in them.
func (s *State) checkLocked(lock Lock, update Update) error {
	if next := update[0].Terms.Custody.Lock; next.Version != lock.Version || next.Until < lock.Until {
		return RuleSafe.Errorf("the volume is locked up to slot %d, and a lock can only be lengthened", lock.Until)
	}
	network := s.genesis.ID()
	var opened, closed []*Deal
	for i := range update {
		t := &update[i].Terms
		old := s.Deal(t.Deal(network))
		// A change that does not apply leaves no labels.
		index, _ := cmp.Or(old, &Deal{}).Index().Apply(t.Scheme, t.Labels)
		switch next := (&Deal{Terms: *t, Labels: index.Labels}); {
		case old == nil:
			opened = append(opened, next)
		case t.Closes():
			if err := t.Cause.Check(network, old.CID, t.Provider, s.Size(), LockGrace); err != nil {
				return err
			}
			closed = append(closed, old)
		case !next.covers(old):
			return RuleSafe.Errorf("the volume is locked, so no deal can drop a label, shorten its term or change its key")
		}
	}
	for _, old := range closed {
		at := slices.IndexFunc(opened, func(next *Deal) bool { return next.covers(old) })
		if at < 0 {
			return RuleSafe.Errorf("the volume is locked, so a deal closes only if another node takes all of it over")
		}
		opened = slices.Delete(opened, at, at+1)
	}
	if len(opened) > 0 {
		return RuleSafe.Errorf("the volume is locked, so a deal opens only in place of another")
	}
	return nil
}

func (d *Deal) covers(old *Deal) bool {
	return d.Terms.End >= old.Terms.End && slices.Equal(d.Terms.Key, old.Terms.Key) && len(old.Labels.Minus(d.Labels)) == 0
}
