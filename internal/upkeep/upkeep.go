// Package upkeep renews, repairs and revives volumes. An owner and a keeper run the same code, and differ only in their dealer's signer.
//
// Start at Service.Repair, whose steps are diagnose, rehome, relist, rebuild and publish. Service.Revive runs the same
// steps on an expired volume, and Service.Renew only lengthens the deals.
package upkeep

import (
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// A Service looks after volumes. It is safe for concurrent use.
type Service struct {
	dealer *dealing.Dealer
	reader *reading.Reader
}

// New returns a service that acts through a dealer.
func New(dealer *dealing.Dealer, reader *reading.Reader) *Service { return &Service{dealer, reader} }

// A Report is what a keeper has done for a volume.
type Report struct {
	Rebuilt  uint64    `json:"rebuilt_chunks"`
	Moved    uint64    `json:"moved_shares"`
	Renewed  uint64    `json:"renewals"`
	Repaired time.Time `json:"last_repair,omitzero"`
	// Problem is why its last attempt failed, or why it can make none.
	Problem string `json:"problem,omitempty"`
}

// ReportOf reads one from the wire.
func ReportOf(u p2p.Upkeep) Report {
	report := Report{Rebuilt: u.Rebuilt, Moved: u.Moved, Renewed: u.Renewed, Problem: u.Problem}
	if u.RepairedMS > 0 {
		report.Repaired = ledger.Header{TimeMS: u.RepairedMS}.Time()
	}
	return report
}
