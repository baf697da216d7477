package keeper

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
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// Upkeep is what a keeper has done, and why its last attempt failed.
type Upkeep = upkeep.Report

// Status is a keeper's health. Its Upkeep adds up all the volumes that it has ever kept.
type Status struct {
	Upkeep
	// Volumes come by their margin, the least first.
	Volumes []Volume `json:"volumes"`
}

// A Volume is one for which a keeper has a mandate. The keeper cannot know its name.
type Volume struct {
	ID ledger.VolumeID `json:"volume_id"`
	Upkeep
	// Margin is how many more storage nodes it can lose, or -1 if too few proved the last slot.
	Margin      int       `json:"margin"`
	Repairing   bool      `json:"repairing"`
	Ends        time.Time `json:"ends,omitzero"`
	MandateEnds time.Time `json:"mandate_ends,omitzero"`
}

// Status returns the keeper's health.
func (k *Keeper) Status() Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	stalled := k.stalled(k.config.Ledger.View())
	status := Status{Upkeep: upkeep.ReportOf(k.total), Volumes: []Volume{}}
	for _, kept := range k.volumes {
		row := Volume{ID: kept.id, Upkeep: upkeep.ReportOf(kept.report(stalled)), Margin: kept.margin(), Repairing: kept.cancel != nil}
		if v := kept.volume; v != nil {
			first, _ := v.Ends()
			row.Ends, row.MandateEnds = v.Head.Estimate(first), v.Head.Estimate(k.dealer.Mandate(v).Until)
		} else if kept.unreadable == nil {
			continue // it has yet to be looked at
		}
		status.Volumes = append(status.Volumes, row)
	}
	slices.SortFunc(status.Volumes, func(a, b Volume) int { return cmp.Or(cmp.Compare(a.Margin, b.Margin), a.ID.Compare(b.ID)) })
	return status
}

// maxProblem counts characters, and keeps a report within its message.
const maxProblem = 400

// report is called with the keeper's mu held.
func (kept *keptVolume) report(stalled error) p2p.Upkeep {
	report := kept.upkeep
	if err := cmp.Or(stalled, kept.unreadable, kept.unrepaired, kept.unrenewed); err != nil {
		report.Problem = strings.ToValidUTF8(fmt.Sprintf("%.*s", maxProblem, err.Error()), "?")
	}
	return report
}

func (k *Keeper) report(_ context.Context, from ledger.Identity, request p2p.KeptRequest) (p2p.Upkeep, error) {
	if owner := request.Volume.Owner; !request.Grant.Allows(k.dealer.Genesis.ID(), from, owner) || !k.serves(owner) {
		return p2p.Upkeep{}, p2p.Denied.Errorf("the keeper does not accept owner %s", owner)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return cmp.Or(k.volumes[request.Volume], &keptVolume{}).report(k.stalled(k.config.Ledger.View())), nil
}

// count is called with k.mu held.
func (k *Keeper) count(kept *keptVolume, done p2p.Upkeep) {
	for _, u := range []*p2p.Upkeep{&kept.upkeep, &k.total} {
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
			k.volumes[s.Volume] = &keptVolume{id: s.Volume, upkeep: s.Upkeep}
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
	for id, kept := range k.volumes {
		saved = append(saved, savedUpkeep{Volume: id, Upkeep: kept.upkeep})
	}
	k.unsaved = durable.WriteFile(k.config.File, upkeepFile.Encode(saved), 0o600) != nil
}
