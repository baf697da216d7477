//go:build linux || darwin

package mount

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/client"
)

const latestName = "latest"

// A shown is a snapshot as the mount shows it.
type shown struct {
	id   string
	made time.Time
	root *client.Entry
}

// A listing is the snapshots that the mount shows at one time. It never changes.
type listing struct {
	// changed is when it was read, and is the time of the folders above the snapshots.
	changed time.Time
	// top and all are what the top folder and the folder of snapshots hold, by name.
	top, all map[string]shown
}

func listingOf(h *client.History) *listing {
	l := &listing{changed: time.Now(), top: map[string]shown{}, all: map[string]shown{}}
	for _, snapshot := range h.All() {
		info := snapshot.Info()
		s := shown{id: info.ID, made: info.Time, root: snapshot.Root()}
		// The names sort by time, and have no colon, which some tools take for a host's.
		l.all[s.made.UTC().Format("2006-01-02T150405Z-")+s.id] = s
		l.top[latestName] = s
	}
	return l
}

// follow keeps the listing up to date until ctx ends. It tells of each trouble once, and of its end.
func (v *volume) follow(ctx context.Context, h *client.History, top *index) {
	var gone, stale bool
	for next, err := range h.Follow(ctx) {
		switch {
		case err == nil:
			v.show(listingOf(next), top)
			if gone || stale {
				v.warn("the mount is up to date again")
			}
			gone, stale = false, false
		case errors.Is(err, client.ErrUnknownVolume):
			if !gone {
				v.show(&listing{changed: time.Now()}, top)
				v.warn(fmt.Sprintf("warning: the mount shows no snapshots now: %v", err))
			}
			gone = true
		case !stale:
			v.warn(fmt.Sprintf("warning: the mount stays as it is, and may miss new snapshots: %v", err))
			stale = true
		}
	}
}

func (v *volume) show(l *listing, top *index) {
	v.listing.Store(l)
	top.dropOutdated()
	top.below.dropOutdated()
}
