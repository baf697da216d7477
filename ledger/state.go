package ledger

import (
	"cmp"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger/internal/trie"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// A State is a ledger between two slots: all that the next one is checked
// against. It is immutable, and so are the slices that it returns.
type State struct {
	genesis  *Genesis
	frontier tree.Frontier
	last     Header
	rosters  []Roster
	deals    []*Deal // in force in the next slot, in ID order
	versions map[VolumeID]uint64

	amendments []Amendment
	// volumes is kept under format 1 too, so that an upgrade has nothing to fold.
	volumes *trie.Map[VolumeHistory]
}

// NewState returns the state of an empty ledger.
func NewState(g *Genesis) *State {
	return &State{genesis: g, last: Header{TimeMS: g.FoundedMS}, versions: map[VolumeID]uint64{}}
}

// RestoreState rebuilds a state with at least one slot from parts that Next
// once produced. It checks nothing.
func RestoreState(g *Genesis, frontier tree.Frontier, last Header, rosters []Roster, deals []*Deal, versions map[VolumeID]uint64) *State {
	return &State{genesis: g, frontier: frontier, last: last, rosters: rosters, deals: deals, versions: versions}
}

// WithHistory completes a restored state with what format 2 needs. It checks nothing.
func (s *State) WithHistory(amendments []Amendment, volumes map[VolumeID]VolumeHistory) *State {
	next := *s
	next.amendments = amendments
	for id, history := range volumes {
		next.volumes = next.volumes.With(id.Key(), history.State.Digest(), history)
	}
	return &next
}

// Charter returns the genesis with every amendment so far.
func (s *State) Charter() Charter { return Charter{s.genesis, s.amendments} }

// Tallied reports whether the open slot has format 2 or later.
func (s *State) Tallied() bool { return s.Size() >= s.Charter().FirstTallied() }

// Work returns the parameters of the open slot's work.
func (s *State) Work() poet.Params { return s.Charter().Work(s.Size()) }

// Volume returns a volume's history.
func (s *State) Volume(id VolumeID) VolumeHistory { return s.volumes.Get(id.Key()) }

// VolumeNodes visits the nodes of the trie of volumes that an earlier state, which may be nil, may lack.
func (s *State) VolumeNodes(earlier *State, visit func(hash tree.Hash, node []byte)) {
	s.volumes.Since(cmp.Or(earlier, &State{}).volumes, func(node trie.Node) { visit(node.Hash(), node[:]) })
}

// Genesis returns the ledger's genesis.
func (s *State) Genesis() *Genesis { return s.genesis }

// Size returns the number of sealed slots, which is the number of the open one.
func (s *State) Size() uint64 { return s.frontier.Size() }

// Commitment returns what a head of this state signs.
func (s *State) Commitment() Commitment { return Commitment{Size: s.Size(), Root: s.frontier.Root()} }

// Frontier returns the right edge of the ledger's tree.
func (s *State) Frontier() tree.Frontier { return s.frontier }

// Last returns the last header. For an empty ledger it has only the founding time.
func (s *State) Last() Header { return s.last }

// Seed returns the seed of the open slot.
func (s *State) Seed() tree.Hash { return s.genesis.Seed(s.Size(), s.frontier.Root()) }

// Rosters returns every change of time nodes so far.
func (s *State) Rosters() []Roster { return s.rosters }

// Members returns the current time nodes.
func (s *State) Members() []Identity { return s.genesis.Members(s.rosters) }

// Deals returns the deals in force in the open slot, in ID order.
func (s *State) Deals() []*Deal { return s.deals }

// Deal returns a deal in force in the open slot, or nil.
func (s *State) Deal(id DealID) *Deal {
	at, found := slices.BinarySearchFunc(s.deals, id, func(d *Deal, id DealID) int { return d.ID.Compare(id) })
	if !found {
		return nil
	}
	return s.deals[at]
}

// Load returns the weight of the deals in force, which Limits.Deals caps.
func (s *State) Load() (load int) {
	for _, deal := range s.deals {
		load += s.genesis.Weight(deal.Terms.Scheme)
	}
	return load
}

// Growth returns the most that Load rises by if an update revises these deals.
func (s *State) Growth(revised []*Deal) (growth int) {
	for _, deal := range revised {
		weight := s.genesis.Weight(deal.Terms.Scheme)
		if old := s.Deal(deal.ID); old != nil {
			weight -= s.genesis.Weight(old.Terms.Scheme)
		}
		if !deal.Terms.Closes() {
			growth += max(weight, 0)
		}
	}
	return growth
}

// Version returns a volume's newest version, or 0 if it never had one.
func (s *State) Version(volume VolumeID) uint64 { return s.versions[volume] }

// Next applies the open slot's outline. It does not look at proofs: a node
// that has the whole slot calls CheckProofs too.
func (s *State) Next(o *Outline) (*State, error) {
	header := o.Header
	if header.Number != s.Size() {
		return nil, RuleOrder.Errorf("slot %d came where slot %d is due", header.Number, s.Size())
	}
	if err := s.genesis.CheckPace(s.last, header, 1); err != nil {
		return nil, err
	}
	if header.Records != commit(o.RecordLeaves()) {
		return nil, RulePath.Errorf("the records of slot %d are not the ones in its header", header.Number)
	}
	if header.Entries.Size != uint64(len(s.deals)) {
		return nil, RuleEntries.Errorf("slot %d has %d entries for %d deals", header.Number, header.Entries.Size, len(s.deals))
	}
	next := *s
	next.frontier, next.last = s.frontier.Append(header.Leaf(), nil), header
	if len(o.Rosters) > 1 || header.Epoch != uint64(len(s.rosters)+len(o.Rosters)) {
		return nil, RuleRoster.Errorf("slot %d miscounts the rosters, or admits several", header.Number)
	}
	for i := range o.Rosters {
		if err := s.CheckRoster(&o.Rosters[i]); err != nil {
			return nil, err
		}
		next.rosters = slices.Concat(s.rosters, o.Rosters)
	}
	if len(o.Amendments) > 1 || header.Amended != uint64(len(s.amendments)+len(o.Amendments)) {
		return nil, RuleAmendment.Errorf("slot %d miscounts the amendments, or admits several", header.Number)
	}
	for i := range o.Amendments {
		if err := s.CheckAmendment(&o.Amendments[i]); err != nil {
			return nil, err
		}
		next.amendments = slices.Concat(s.amendments, o.Amendments)
	}
	if header.Amendment != newestOf(next.amendments) {
		return nil, RuleAmendment.Errorf("slot %d names another amendment than the ledger's last", header.Number)
	}
	if err := s.admit(o.Updates, &next); err != nil {
		return nil, err
	}
	var volumes tree.Hash
	if s.Tallied() {
		volumes = next.volumes.Root()
	}
	if header.Volumes != volumes {
		return nil, RuleVolumes.Errorf("slot %d misstates the volumes' histories", header.Number)
	}
	if header.Past != (tree.Hash{}) && (header.Number == 0 || header.Number != s.Charter().FirstTallied()) {
		return nil, RuleTally.Errorf("slot %d sums up the past, and is not the first after an upgrade", header.Number)
	}
	return &next, nil
}

// CheckRoster reports whether the open slot may admit a roster.
func (s *State) CheckRoster(r *Roster) error {
	if err := s.genesis.checkRoster(s.rosters, r); err != nil {
		return err
	}
	if s.Size() > r.Slot {
		return RuleRoster.Errorf("the roster had to be admitted by slot %d, and slot %d is open", r.Slot, s.Size())
	}
	if r.Handover && s.Commitment() != (Commitment{Size: r.Slot, Root: r.Root}) {
		return RuleRoster.Errorf("the handover continues from another point of the ledger")
	}
	return nil
}

// admit gives next the deals that are in force once updates are admitted.
func (s *State) admit(updates []Update, next *State) error {
	if len(updates) > 0 {
		next.versions = maps.Clone(s.versions)
	}
	revised, size := map[DealID]*Deal{}, 0
	for i, update := range updates {
		deals, err := s.CheckUpdate(update)
		if err != nil {
			return err
		}
		terms := &update[0].Terms
		if i > 0 && updates[i-1][0].Terms.Volume.Compare(terms.Volume) >= 0 {
			return RuleUpdate.Errorf("a slot admits one update per volume, in volume order")
		}
		indexes := make([]tree.Hash, len(deals))
		for j, deal := range deals {
			revised[deal.ID], indexes[j] = deal, deal.Index().Digest()
		}
		history, _ := s.Volume(terms.Volume).Next(s.Size(), update, indexes)
		next.volumes = next.volumes.With(terms.Volume.Key(), history.State.Digest(), history)
		next.versions[terms.Volume] = terms.Version.Number
		size += len(codec.Encode(update))
	}
	next.deals = slices.DeleteFunc(slices.Clone(s.deals), func(d *Deal) bool { return revised[d.ID] != nil })
	next.deals = slices.AppendSeq(next.deals, maps.Values(revised))
	next.deals = slices.DeleteFunc(next.deals, func(d *Deal) bool { return d.LastSlot() <= s.Size() })
	slices.SortFunc(next.deals, func(a, b *Deal) int { return a.ID.Compare(b.ID) })
	if limits := s.genesis.Limits; size > int(limits.RecordBytes) || next.Load() > int(limits.Deals) {
		return RuleLimit.Errorf("slot %d admits more revisions or deals than the network allows", s.Size())
	}
	return nil
}

// CheckUpdate reports whether the open slot may admit an update, and returns
// the deals that it revises, as they would then be. A node that has the tallies calls their CheckCauses too.
func (s *State) CheckUpdate(update Update) ([]*Deal, error) {
	if len(update) == 0 {
		return nil, RuleUpdate.Errorf("the update has no revision")
	}
	first, network := &update[0].Terms, s.genesis.ID()
	if err := update.CheckWhole(network, first.Volume, s.versions[first.Volume]+1); err != nil {
		return nil, err
	}
	if before := s.Volume(first.Volume).State; first.Anchor != (Anchor{}) && (!s.Tallied() || first.Anchor.Volume != before.Digest()) {
		return nil, RuleAnchor.Errorf("the update builds on another history of the volume than the ledger's")
	}
	deals := make([]*Deal, len(update))
	for i := range update {
		var err error
		if deals[i], err = s.genesis.Revise(s.Deal(update[i].Terms.Deal(network)), &update[i], s.Size()); err != nil {
			return nil, err
		}
	}
	return deals, cmp.Or(s.checkInForce(first, deals), s.CheckSafe(update))
}

func (s *State) checkInForce(terms *Terms, revised []*Deal) error {
	all := slices.Clone(revised)
	for _, deal := range s.deals {
		if deal.Terms.Volume == terms.Volume && !slices.ContainsFunc(revised, func(d *Deal) bool { return d.ID == deal.ID }) {
			all = append(all, deal)
		}
	}
	// A light client learns of a version from the deals that it knows.
	if len(all) > len(revised) && !slices.ContainsFunc(revised, func(d *Deal) bool { return d.Terms.Number > 0 }) {
		return RuleUpdate.Errorf("an update must revise one of the volume's deals in force")
	}
	providers := map[Identity]bool{}
	for _, deal := range all {
		if deal.LastSlot() <= s.Size() {
			continue
		}
		if providers[deal.Terms.Provider] {
			return RuleUpdate.Errorf("the volume would have two deals with storage node %s", deal.Terms.Provider)
		}
		providers[deal.Terms.Provider] = true
	}
	if len(providers) != int(terms.Version.InForce) {
		return RuleUpdate.Errorf("the update expects %d deals in force, but would leave %d", terms.Version.InForce, len(providers))
	}
	return nil
}
