package ledger

import (
	"crypto/ed25519"
	"slices"

	"github.com/storna/storna/proofs/tree"
)

// A Roster is the admin's record of who keeps the ledger from now on. Its
// members sign the head that first includes it.
//
// An ordinary roster adds or removes one time node. A handover names a single
// node that continues from one exact point, without the old members.
type Roster struct {
	_         struct{} `cbor:",toarray"`
	Previous  CID      // the roster before, or the genesis
	Members   []Identity
	Handover  bool
	Slot      uint64    // the last slot that may admit it; for a handover, the only one
	Root      tree.Hash // for a handover, the root over the slots before; otherwise zero
	Signature Signature
}

// CID names the roster.
func (r *Roster) CID() CID { return cidOf(r) }

func (r Roster) message(network CID) []byte {
	r.Signature = Signature{}
	return signed("roster", network, r)
}

// Sign adds the admin's signature.
func (r *Roster) Sign(network CID, admin ed25519.PrivateKey) {
	r.Signature = sign(admin, r.message(network))
}

// Members returns the time nodes after a valid chain of rosters.
func (g *Genesis) Members(rosters []Roster) []Identity {
	if len(rosters) == 0 {
		return g.TimeNodes
	}
	return rosters[len(rosters)-1].Members
}

// LastRoster returns what the next roster must name as Previous.
func (g *Genesis) LastRoster(rosters []Roster) CID {
	if len(rosters) == 0 {
		return g.ID()
	}
	return rosters[len(rosters)-1].CID()
}

func validMembers(members []Identity) bool {
	for i := 1; i < len(members); i++ {
		if members[i-1].Compare(members[i]) >= 0 {
			return false
		}
	}
	return len(members) >= 1 && len(members) <= MaxTimeNodes
}

// checkRoster reports whether next may follow a valid chain of rosters.
func (g *Genesis) checkRoster(rosters []Roster, next *Roster) error {
	if len(rosters) >= MaxRosters {
		return RuleLimit.Errorf("a ledger's time nodes can change %d times", MaxRosters)
	}
	if !g.Admin.verifies(next.message(g.ID()), next.Signature) {
		return RuleRoster.Errorf("the network's admin did not sign the roster")
	}
	if next.Previous != g.LastRoster(rosters) {
		return RuleRoster.Errorf("the roster does not follow the current one")
	}
	if !validMembers(next.Members) {
		return RuleRoster.Errorf("a roster lists 1 to %d different time nodes, in order", MaxTimeNodes)
	}
	if next.Handover {
		if len(next.Members) != 1 {
			return RuleRoster.Errorf("a handover names one time node")
		}
		return nil
	}
	// One change at a time keeps every old majority overlapping every new one.
	old := g.Members(rosters)
	if countMissing(old, next.Members)+countMissing(next.Members, old) != 1 || next.Root != (tree.Hash{}) {
		return RuleRoster.Errorf("a roster adds or removes exactly one time node")
	}
	return nil
}

func countMissing(members, from []Identity) (count int) {
	for _, member := range members {
		if !slices.Contains(from, member) {
			count++
		}
	}
	return count
}
