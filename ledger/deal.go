package ledger

import (
	"cmp"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// A Deal is one volume's chunks on one storage node, as of one revision. It is
// immutable. Its labels are the auditor's state of Duan et al.'s OAD, in
// run-length form.
type Deal struct {
	ID       DealID
	Terms    Terms
	CID      CID           // of the revision
	Admitted uint64        // the slot that admitted the revision; it is in force from the next
	Labels   Labels        // the live chunks; none under SchemeSegmented
	Table    segment.Table // only under SchemeSegmented
	deltas   int           // the cost of the deltas since the last full list
}

// LastSlot returns the last slot in which the deal is in force, unless it is revised again.
func (d *Deal) LastSlot() uint64 { return max(d.Terms.End, d.Admitted) }

// Ranges returns the number of the deal's label ranges, or of its segments.
func (d *Deal) Ranges() int { return len(d.Labels) + len(d.Table) }

// Chunks returns the number of live chunks.
func (d *Deal) Chunks() uint64 { return d.Labels.Count() + d.Table.Count() }

// Statement returns the claim that proof answers the slot with this seed.
func (d *Deal) Statement(g *Genesis, seed tree.Hash, proof []byte) Statement {
	return Statement{
		Scheme:    d.Terms.Scheme,
		Key:       d.Terms.Key,
		Labels:    d.Labels,
		Table:     d.Table,
		Challenge: digest.Sum("challenge", seed[:], d.ID[:]),
		Chunks:    int(g.Challenged),
		Proof:     proof,
	}
}

// Draft returns terms that follow d and make labels the live set. The caller
// sets the version, the deadline and whatever else changes.
func (d *Deal) Draft(labels Labels) Terms {
	return d.follow(LabelChange{Add: labels.Minus(d.Labels), Drop: d.Labels.Minus(labels)}, LabelChange{Full: true, Add: labels}, len(labels))
}

// follow returns the next terms, with the delta unless the full list of that many ranges is due.
func (d *Deal) follow(delta, full LabelChange, ranges int) Terms {
	terms := d.Terms
	terms.Number, terms.Previous, terms.Labels, terms.Anchor = d.Terms.Number+1, d.CID, delta, Anchor{}
	terms.Custody, terms.Keeper, terms.Cause = Custody{}, Identity{}, Cause{}
	if d.deltas+delta.cost() > ranges {
		terms.Labels = full
	}
	return terms
}

// cost counts an empty delta too, so that a chain of deltas always ends.
func (c LabelChange) cost() int {
	cost := 1 + len(c.Add) + len(c.Drop)
	for _, splice := range c.Table {
		cost += 1 + len(splice.Add)/segment.EntrySize
	}
	return cost
}

// Revise checks a revision that slot admits and returns the deal after it.
// previous is the deal before it, or nil if the revision opens the deal.
func (g *Genesis) Revise(previous *Deal, r *Revision, slot uint64) (*Deal, error) {
	t := &r.Terms
	if previous == nil {
		if t.Number != 0 || t.Previous != g.ID() || t.Opened != t.Version.Number || t.Closes() {
			return nil, RuleChain.Errorf("revision %d does not open a deal, and follows none in force", t.Number)
		}
		return g.Resume(r, slot)
	}
	if t.Deal(g.ID()) != previous.ID || t.Number != previous.Terms.Number+1 || t.Previous != previous.CID {
		return nil, RuleChain.Errorf("revision %d does not follow revision %d of deal %s", t.Number, previous.Terms.Number, previous.ID.Short())
	}
	if slot <= previous.Admitted || slot > previous.LastSlot() {
		return nil, RuleTerm.Errorf("deal %s is not in force in slot %d", previous.ID.Short(), slot)
	}
	return g.apply(previous, r, slot)
}

// Resume is Revise for a reader that joins a deal's chain at a full list of labels.
func (g *Genesis) Resume(r *Revision, slot uint64) (*Deal, error) {
	if !r.Terms.Labels.Full {
		return nil, RuleLabels.Errorf("revision %d is a delta with nothing before it", r.Terms.Number)
	}
	return g.apply(&Deal{}, r, slot)
}

func (g *Genesis) apply(previous *Deal, r *Revision, slot uint64) (*Deal, error) {
	t, network := &r.Terms, g.ID()
	if err := cmp.Or(t.checkCustody(), r.CheckSignatures(network)); err != nil {
		return nil, err
	}
	if slot > t.AdmitBy {
		return nil, RuleTerm.Errorf("revision %d had to be admitted by slot %d", t.Number, t.AdmitBy)
	}
	if !t.Closes() && (t.End <= slot || t.End >= maxSlots) {
		return nil, RuleTerm.Errorf("a term cannot end in slot %d when slot %d admits it", t.End, slot)
	}
	if len(t.Manifest) > MaxManifest {
		return nil, RuleLimit.Errorf("the manifest pointer has over %d bytes", MaxManifest)
	}
	deal := &Deal{ID: t.Deal(network), Terms: *t, CID: r.CID(), Admitted: slot}
	if err := deal.setLabels(previous); err != nil {
		return nil, err
	}
	if deal.Ranges() > int(g.Limits.Ranges) {
		return nil, RuleLimit.Errorf("the deal has %d label ranges or segments, over the limit of %d", deal.Ranges(), g.Limits.Ranges)
	}
	if t.Closes() != (deal.Ranges() == 0) {
		return nil, RuleLabels.Errorf("a deal has chunks exactly as long as it is open")
	}
	if t.Anchor != (Anchor{}) && t.Anchor.Index != deal.Index().Digest() {
		return nil, RuleAnchor.Errorf("revision %d misstates the labels that it leaves", t.Number)
	}
	if t.Scheme != previous.Terms.Scheme || !slices.Equal(t.Key, previous.Terms.Key) || previous.Terms.Key == nil {
		if err := t.Scheme.checkKey(t.Key); err != nil {
			return nil, RuleKey.Errorf("%w", err)
		}
	}
	return deal, nil
}

func (d *Deal) setLabels(previous *Deal) error {
	change := d.Terms.Labels
	index, err := previous.Index().Apply(d.Terms.Scheme, change)
	if d.Labels, d.Table = index.Labels, index.Table; !change.Full {
		d.deltas = previous.deltas + change.cost()
	}
	if err == nil && d.deltas > d.Ranges() {
		return RuleLabels.Errorf("the full list of labels is due, being shorter than the deltas since the last")
	}
	return err
}
