package store

import (
	"github.com/storna/storna/internal/codec"
	"github.com/storna/storna/ledger"
)

// A Standing counts a storage node's entries over all its deals but the
// delegated ones. Old entries fade, so that the recent past weighs most.
type Standing struct {
	_              struct{} `cbor:",toarray"`
	Proven, Missed uint64
}

// standingSlots is about a month at the default period.
const standingSlots = 8192

func (s Standing) with(entry ledger.Entry) Standing {
	if entry.Missed() {
		s.Missed++
	} else {
		s.Proven++
	}
	return s
}

func (t *txn) standing(provider ledger.Identity) Standing {
	if raw := t.get(standingsBucket, provider[:]); raw != nil {
		return decode[Standing](t, standingsBucket, raw)
	}
	return Standing{}
}

func (t *txn) putStanding(provider ledger.Identity, slot Standing) {
	total := t.standing(provider)
	if total.Proven+total.Missed >= standingSlots*(slot.Proven+slot.Missed) {
		total.Proven, total.Missed = total.Proven/2, total.Missed/2
	}
	total.Proven, total.Missed = total.Proven+slot.Proven, total.Missed+slot.Missed
	t.put(standingsBucket, provider[:], codec.Encode(total))
}

// Standings returns the record of each storage node, in the order asked.
func (s *Store) Standings(providers []ledger.Identity) ([]Standing, error) {
	standings := make([]Standing, len(providers))
	return standings, s.read(func(t *txn) {
		for i, provider := range providers {
			standings[i] = t.standing(provider)
		}
	})
}
