package reading

import (
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Selector picks a snapshot by its ID, or by a time. The zero value picks the newest.
type Selector struct {
	ID string
	At time.Time
}

// Among returns the index of the snapshot that is meant. name is the volume's, for an error.
func (which Selector) Among(snapshots []snapshot.Snapshot, name string) (int, error) {
	switch {
	case which.ID != "" && !which.At.IsZero():
		return 0, fault.Inputf("pick a snapshot by its ID or by a date, not both")
	case !which.At.IsZero():
		for at, s := range slices.Backward(snapshots) {
			if !s.Time().After(which.At) {
				return at, nil
			}
		}
		return 0, fault.Inputf("volume %q has no snapshot as old as that; its oldest is of %s", name, units.Date(snapshots[0].Time()))
	case which.ID == "" || which.ID == "latest":
		return len(snapshots) - 1, nil
	}
	found := -1
	for at := range snapshots {
		if !strings.HasPrefix(snapshots[at].ID(), strings.ToLower(which.ID)) {
			continue
		}
		if found >= 0 {
			return 0, fault.Inputf("several snapshots of %q begin with %q; give more of the ID", name, which.ID)
		}
		found = at
	}
	if found < 0 {
		return 0, fault.Inputf("volume %q has no snapshot %q; `stornad snapshots` with its name lists them", name, which.ID)
	}
	return found, nil
}
