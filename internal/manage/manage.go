// Package manage makes the owner's changes to a volume that store nothing new: it removes the volume, names and
// dismisses its keepers, locks it, and revokes its auditors' key. Each has a file of its own.
package manage

import (
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/upkeep"
)

// A Manager changes the owner's volumes. It is safe for concurrent use.
type Manager struct {
	dealer *dealing.Dealer
	upkeep *upkeep.Service
}

// New returns a manager that acts through an owner's dealer.
func New(dealer *dealing.Dealer, upkeep *upkeep.Service) *Manager { return &Manager{dealer, upkeep} }
