package audit

import (
	"errors"
	"maps"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/proofs/tree"
)

var errUnvouched = ledger.RuleAnchor.Errorf("the ledger's history of the volume is not the one that its owner signed")

var errLongReplay = errors.New("the volume has not been updated since the upgrade, " +
	"and had too many updates before for a sampled audit; pass --quick, or have its owner run `stornad extend`")

// A replayer works a volume's history out from signed updates. It asks no peer.
type replayer struct {
	genesis *ledger.Genesis
	volume  ledger.VolumeID
	pins    []ledger.Pin
	budget  int // of label ranges
	history ledger.VolumeHistory
	deals   map[ledger.DealID]*ledger.Deal // those in force; only admit keeps them
}

// reaches checks that the updates so far lead to a state.
func (r *replayer) reaches(state *ledger.VolumeState) error {
	if r.history.State.Digest() != state.Digest() {
		return errUnvouched
	}
	return nil
}

// admit applies an update to a history that was followed from the volume's first.
func (r *replayer) admit(slot uint64, update ledger.Update) error {
	if err := r.checkNext(slot, update); err != nil {
		return err
	}
	indexes := make([]tree.Hash, len(update))
	for i := range update {
		id := update[i].Terms.Deal(r.genesis.ID())
		deal, err := r.genesis.Revise(r.deals[id], &update[i], slot)
		if err != nil {
			return err
		}
		r.budget -= deal.Ranges()
		if r.budget < 0 {
			return errLongReplay
		}
		r.deals[id] = deal
		indexes[i] = deal.Index().Digest()
	}
	maps.DeleteFunc(r.deals, func(_ ledger.DealID, d *ledger.Deal) bool { return d.LastSlot() <= slot })
	return r.advance(slot, update, indexes)
}

// resume follows the owner's update from the history before it, which the owner checked in the same way.
func (r *replayer) resume(n *chronicle.Newest) error {
	r.history.State = n.Before
	peaks := n.Peaks
	nextPeak := func(tree.Node) (tree.Hash, error) {
		if len(peaks) == 0 {
			return tree.Hash{}, errors.New("too few peaks")
		}
		peak := peaks[0]
		peaks = peaks[1:]
		return peak, nil
	}
	for _, deal := range n.Before.Deals {
		reigns, err := tree.LoadFrontier(deal.Revision, nextPeak)
		if err != nil || reigns.Root() != deal.Reigns {
			return errUnvouched
		}
		r.history.Reigns = append(r.history.Reigns, reigns)
	}
	byKeeper := slices.ContainsFunc(n.Admitted.Update, func(r ledger.Revision) bool { return r.Terms.Kept() })
	if len(peaks) > 0 || byKeeper {
		return errUnvouched
	}
	return r.follow(n.Admitted.Slot, n.Admitted.Update)
}

// follow applies an update to the history that its anchors sign.
func (r *replayer) follow(slot uint64, update ledger.Update) error {
	if err := r.checkNext(slot, update); err != nil {
		return err
	}
	if update[0].Terms.Anchor.Volume != r.history.State.Digest() {
		return errUnvouched
	}
	indexes := make([]tree.Hash, len(update))
	for i := range update {
		revision := &update[i]
		if err := revision.CheckSignatures(r.genesis.ID()); err != nil {
			return err
		}
		if err := r.checkLink(slot, &revision.Terms); err != nil {
			return err
		}
		indexes[i] = revision.Terms.Anchor.Index
	}
	return r.advance(slot, update, indexes)
}

// checkNext checks that an update is whole, has the next version, and comes in a later slot.
func (r *replayer) checkNext(slot uint64, update ledger.Update) error {
	before := &r.history.State
	if before.Version > 0 && slot <= before.Admitted {
		return ledger.RuleTerm.Errorf("version %d of the volume is not admitted after the one before", before.Version+1)
	}
	return update.CheckWhole(r.genesis.ID(), r.volume, before.Version+1)
}

// checkLink is what Genesis.Revise checks of a deal's chain and term, from its holding alone.
func (r *replayer) checkLink(slot uint64, t *ledger.Terms) error {
	if slot > t.AdmitBy {
		return ledger.RuleTerm.Errorf("revision %d had to be admitted by slot %d", t.Number, t.AdmitBy)
	}
	if !t.Closes() && t.End <= slot {
		return ledger.RuleTerm.Errorf("a term cannot end in slot %d when slot %d admits it", t.End, slot)
	}
	deals := r.history.State.Deals
	at := slices.IndexFunc(deals, func(h ledger.Holding) bool { return h.Provider == t.Provider && h.Opened == t.Opened })
	if at < 0 {
		if !r.opensDeal(t) {
			return ledger.RuleChain.Errorf("revision %d does not open a deal, and follows none in force", t.Number)
		}
		return nil
	}
	held := deals[at]
	if t.Number != held.Revision+1 || t.Previous != held.CID {
		return ledger.RuleChain.Errorf("revision %d does not follow revision %d of its deal", t.Number, held.Revision)
	}
	if held.Life.To < slot {
		return ledger.RuleTerm.Errorf("revision %d came after its deal had run out", t.Number)
	}
	return nil
}

func (r *replayer) opensDeal(t *ledger.Terms) bool {
	isFirst := t.Number == 0 && t.Previous == r.genesis.ID()
	return isFirst && t.Opened == t.Version.Number && !t.Closes()
}

// advance adds an update to the history. indexes holds the digest of each revision's labels.
func (r *replayer) advance(slot uint64, update ledger.Update, indexes []tree.Hash) error {
	if update[0].Terms.Kept() {
		if err := r.history.State.CheckKept(r.genesis.ID(), slot, update); err != nil {
			return err
		}
	}
	if err := r.checkPins(update); err != nil {
		return err
	}
	r.history, _ = r.history.Next(slot, update, indexes)

	// A lineup names deals by the order of their nodes.
	deals := r.history.State.Deals
	for i := 1; i < len(deals); i++ {
		if deals[i].Provider == deals[i-1].Provider {
			return ledger.RuleUpdate.Errorf("the volume has two deals with storage node %s", deals[i].Provider.Short())
		}
	}
	stated := update[0].Terms.Version
	if len(deals) != int(stated.InForce) {
		return ledger.RuleUpdate.Errorf("version %d of the volume expects %d deals in force, and leaves %d",
			stated.Number, stated.InForce, len(deals))
	}
	return nil
}

// checkPins keeps a keeper from forking off before the owner's last update, and outrunning its pins.
func (r *replayer) checkPins(update ledger.Update) error {
	for i := range update {
		revision := &update[i]
		deal, number := revision.Terms.Deal(r.genesis.ID()), revision.Terms.Number
		for _, pin := range r.pins {
			if pin.Deal == deal && pin.Revision == number && pin.CID != revision.CID() {
				return ledger.RuleReceipt.Errorf("revision %d of deal %s is not the one that the receipt names",
					number, deal.Short())
			}
		}
	}
	return nil
}
