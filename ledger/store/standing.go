package store

import (
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

// standingSlots is about a month at the default period.
const standingSlots = 8192

func counted(s archive.Standing, entry ledger.Entry) archive.Standing {
	if entry.Missed() {
		s.Missed++
	} else {
		s.Proven++
	}
	return s
}

func (t *txn) standing(provider ledger.Identity) archive.Standing {
	if raw := t.get(standingsBucket, provider[:]); raw != nil {
		return decode[archive.Standing](t, standingsBucket, raw)
	}
	return archive.Standing{}
}

func (t *txn) putStanding(provider ledger.Identity, slot archive.Standing) {
	total := t.standing(provider)
	if total.Proven+total.Missed >= standingSlots*(slot.Proven+slot.Missed) {
		total.Proven, total.Missed = total.Proven/2, total.Missed/2
	}
	total.Proven, total.Missed = total.Proven+slot.Proven, total.Missed+slot.Missed
	t.put(standingsBucket, provider[:], codec.Encode(total))
}

func (s *database) Standings(providers []ledger.Identity) ([]archive.Standing, error) {
	standings := make([]archive.Standing, len(providers))
	return standings, s.read(func(t *txn) {
		for i, provider := range providers {
			standings[i] = t.standing(provider)
		}
	})
}
