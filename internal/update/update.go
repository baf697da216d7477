// Package update makes a volume's next version: a put, an edit or a forget.
//
// Start at Updater.Put. Each attempt goes through four stages, and each stage returns what the next one takes:
//
//	plan.go    chooses the keys, the layout and the nodes, and opens the version in force   → plan
//	upload.go  has the nodes check what will be built on, and mends it                      → upload, base
//	read.go    reads the source into the catalog, and applies the policy                    → change
//	commit.go  has the nodes sign for what upload.finish stored, and the ledger admit it    → Outcome
package update

import (
	"cmp"
	"context"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/keyguard"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/ledger"
)

// An Updater changes the owner's volumes. It is safe for concurrent use.
type Updater struct {
	dealer *dealing.Dealer
	reader *reading.Reader
	upkeep *upkeep.Service
	guard  keyguard.Guard
	home   string // the folder that is never stored
}

// New returns an updater that acts through an owner's dealer.
func New(dealer *dealing.Dealer, reader *reading.Reader, upkeep *upkeep.Service, guard keyguard.Guard, home string) *Updater {
	return &Updater{dealer: dealer, reader: reader, upkeep: upkeep, guard: guard, home: home}
}

// DefaultTerm is how long a volume is stored unless the owner says otherwise.
const DefaultTerm = 90 * units.Day

// Options adjust an update. client.PutOptions says what each does.
type Options struct {
	Term   time.Duration
	Layout transfer.Layout
	// Scheme returns the scheme that the volume is to have, given its present one. Nil keeps that.
	Scheme      func(present ledger.SchemeID) (ledger.SchemeID, error)
	Exclude     *exclude.Options
	Compression bloblog.Compression
	Keep        *snapshot.Policy

	ShareNodes, NoWait, Force, Rewrite, KeepGoing, Reread, DryRun, SpotCheck bool
}

// A kind says what an update has to go on.
type kind int

const (
	// A put has a source, from which whatever the newest snapshot needs can be read again.
	putKind kind = iota
	// An edit changes the newest snapshot, and cannot supply what that has lost.
	editKind
	// A forget only drops snapshots.
	forgetKind
)

// A request is what one update is asked to do.
type request struct {
	*Updater
	kind     kind
	name     string
	options  Options
	transfer *transfer.Transfer
	// old is the version in force. Renewals and moves during the update bring it forward.
	old *lookup.Volume
}

func (r *request) hasSource() bool { return r.kind == putKind }

// termSlots returns the term that the update asks for.
func (r *request) termSlots() uint64 {
	if r.kind != putKind && r.options.Term == 0 && r.old.Live() {
		return r.old.Root.Term
	}
	return r.dealer.Genesis.Slots(cmp.Or(r.options.Term, DefaultTerm))
}

// claim takes a volume to change it. A dry run only looks, since a claim would see an earlier update through.
func (u *Updater) claim(ctx context.Context, name string, dryRun bool) (v *lookup.Volume, release func(), err error) {
	if !dryRun {
		return u.dealer.Change(ctx, name)
	}
	v, err = u.dealer.LookupName(ctx, name)
	return v, func() {}, err
}

func (u *Updater) ledgerTime(head *ledger.Head) snapshot.LedgerTime {
	genesis := u.dealer.Genesis
	return snapshot.LedgerTime{Sealed: head.Time.Local(), Period: genesis.Period(), Slack: genesis.Patience()}
}
