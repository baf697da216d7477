package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// KeeperStatus is a keeper's health. Its Upkeep adds up all the volumes that it has ever kept.
type KeeperStatus struct {
	Upkeep
	// Volumes come by their margin, the least first.
	Volumes []KeptVolume `json:"volumes"`
}

// A KeptVolume is one for which a keeper has a mandate. The keeper cannot know its name.
type KeptVolume struct {
	ID ledger.VolumeID `json:"volume_id"`
	Upkeep
	// Margin is how many more storage nodes it can lose, or -1 if too few proved the last slot.
	Margin      int       `json:"margin"`
	Repairing   bool      `json:"repairing"`
	Ends        time.Time `json:"ends,omitzero"`
	MandateEnds time.Time `json:"mandate_ends,omitzero"`
}

// Status returns the keeper's health.
func (k *Keeper) Status() KeeperStatus {
	k.mu.Lock()
	defer k.mu.Unlock()
	stalled := k.stalled(k.config.Ledger.View())
	status := KeeperStatus{Upkeep: *upkeepOf(k.total), Volumes: []KeptVolume{}}
	for _, w := range k.wards {
		kept := KeptVolume{ID: w.id, Upkeep: *upkeepOf(w.report(stalled)), Margin: w.margin(), Repairing: w.cancel != nil}
		if v := w.volume; v != nil {
			first, _ := v.Ends()
			kept.Ends, kept.MandateEnds = v.Head.Estimate(first), v.Head.Estimate(k.client.dealer.Mandate(v).Until)
		} else if w.unreadable == nil {
			continue // it has yet to be looked at
		}
		status.Volumes = append(status.Volumes, kept)
	}
	slices.SortFunc(status.Volumes, func(a, b KeptVolume) int { return cmp.Or(cmp.Compare(a.Margin, b.Margin), a.ID.Compare(b.ID)) })
	return status
}

// maxProblem counts characters, and keeps a report within its message.
const maxProblem = 400

// report is called with the keeper's mu held.
func (w *ward) report(stalled error) p2p.Upkeep {
	upkeep := w.upkeep
	if err := cmp.Or(stalled, w.unreadable, w.unrepaired, w.unrenewed); err != nil {
		upkeep.Problem = strings.ToValidUTF8(fmt.Sprintf("%.*s", maxProblem, err.Error()), "?")
	}
	return upkeep
}

func (k *Keeper) report(_ context.Context, from ledger.Identity, request p2p.KeptRequest) (p2p.Upkeep, error) {
	if owner := request.Volume.Owner; !request.Grant.Allows(k.client.genesis.ID(), from, owner) || !k.serves(owner) {
		return p2p.Upkeep{}, p2p.Denied.Errorf("the keeper does not accept owner %s", owner)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return cmp.Or(k.wards[request.Volume], &ward{}).report(k.stalled(k.config.Ledger.View())), nil
}

// count is called with k.mu held.
func (k *Keeper) count(w *ward, done p2p.Upkeep) {
	for _, u := range []*p2p.Upkeep{&w.upkeep, &k.total} {
		u.Rebuilt, u.Moved, u.Renewed, u.RepairedMS = u.Rebuilt+done.Rebuilt, u.Moved+done.Moved, u.Renewed+done.Renewed, max(u.RepairedMS, done.RepairedMS)
	}
	k.unsaved = true
}

type savedUpkeep struct {
	_      struct{}        `cbor:",toarray"`
	Volume ledger.VolumeID // zero for the total
	Upkeep p2p.Upkeep
}

var upkeepFile = codec.File[[]savedUpkeep]{Kind: "upkeep", Version: 1}

// load starts from nothing if the file is lost.
func (k *Keeper) load() {
	data, _ := text.ReadFile(k.config.File, 64<<20)
	saved, _ := upkeepFile.Decode(data)
	for _, s := range saved {
		if s.Volume == (ledger.VolumeID{}) {
			k.total = s.Upkeep
		} else {
			k.wards[s.Volume] = &ward{id: s.Volume, upkeep: s.Upkeep}
		}
	}
}

func (k *Keeper) save() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.unsaved {
		return
	}
	saved := []savedUpkeep{{Upkeep: k.total}}
	for id, w := range k.wards {
		saved = append(saved, savedUpkeep{Volume: id, Upkeep: w.upkeep})
	}
	k.unsaved = durable.WriteFile(k.config.File, upkeepFile.Encode(saved), 0o600) != nil
}
