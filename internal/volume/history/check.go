package history

import (
	"cmp"
	"context"
	"math/rand/v2"
	"path"
	"slices"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A search names the paths whose blobs are broken. It goes through a folder that is whole only once.
type search struct {
	reader *snapshot.Reader
	broken func(snapshot.ID) error
	whole  map[snapshot.ID]bool
	found  int
}

func (h *History) newSearch(broken func(snapshot.ID) error) *search {
	return &search{reader: h.Reader(), broken: broken, whole: map[snapshot.ID]bool{}}
}

// entry reports each hole at or below an entry, once for each path. Any other error ends it.
func (s *search) entry(ctx context.Context, e *snapshot.Entry, at string, report func(path string, hole error)) error {
	var hole error
	note := func(err error) error {
		if !stripe.IsHole(err) {
			return err
		}
		if hole == nil || stripe.IsFinal(err) {
			hole = err
		}
		return nil
	}
	switch before := s.found; {
	case e.Kind == snapshot.File:
		for piece, err := range s.reader.Pieces(ctx, e) {
			if err == nil && !piece.IsZeros() {
				err = s.broken(piece.ID)
			}
			if err := note(err); err != nil {
				return err
			}
		}
	case len(e.Pieces) > 0 && !s.whole[e.Pieces[0].ID]:
		for child, err := range s.reader.Children(ctx, e) {
			if err != nil {
				err = note(err)
			} else {
				err = s.entry(ctx, &child, path.Join(at, string(child.Name)), report)
			}
			if err != nil {
				return err
			}
		}
		s.whole[e.Pieces[0].ID] = hole == nil && s.found == before
	}
	if hole != nil {
		s.found++
		report(at, hole)
	}
	return ctx.Err()
}

// A Checking is how to check a history.
type Checking struct {
	// Damage, if set, is the stripes that the nodes are known not to serve.
	Damage *stripe.Damage
	// Share is how much of the contents to read, from 0 to 1.
	Share    float64
	Progress func(done, total uint64)
	// Report is told of each path of a snapshot that cannot be restored.
	Report func(s *snapshot.Snapshot, path string, hole error)
	// Suspects are read whatever the Share, if a snapshot needs them.
	Suspects []snapshot.ID
	// Unread, if set, is told of each blob of contents that was to be read, and could not be.
	Unread func(id snapshot.ID, hole error)
}

// Checked counts the blobs that the snapshots have, and those of contents that were read.
type Checked struct{ Blobs, Read, ReadBytes uint64 }

type checker struct {
	*History
	Checking
	Checked
	total   uint64 // the bytes of contents, as they are stored
	suspect bool
	failed  map[snapshot.ID]error
}

// Check reads every snapshot's metadata, and finds each blob that it names.
func (h *History) Check(ctx context.Context, how Checking) (Checked, error) {
	c := &checker{History: h, Checking: how, failed: map[snapshot.ID]error{}}
	locate, survey := h.locator(ctx), c.surveyLog
	if h.Log == nil {
		survey = c.surveyLegacy
	}
	if err := survey(ctx); err != nil || !c.suspect {
		return c.Checked, err
	}
	search := h.newSearch(func(id snapshot.ID) error {
		place, err := locate(id)
		if err != nil {
			return err
		}
		return cmp.Or(c.failed[id], c.damageAt(place))
	})
	for i := range h.Catalog.Snapshots {
		s := &h.Catalog.Snapshots[i]
		if err := search.entry(ctx, &s.Root, "", func(path string, hole error) { how.Report(s, path, hole) }); err != nil {
			return c.Checked, err
		}
	}
	return c.Checked, nil
}

func (h *History) locator(ctx context.Context) func(snapshot.ID) (stripe.Place, error) {
	if released, ok := h.Blobs.(*legacyBlobs); ok {
		return func(id snapshot.ID) (stripe.Place, error) { return released.place(id), nil }
	}
	return func(id snapshot.ID) (stripe.Place, error) { return h.Log.Locate(ctx, id) }
}

func (c *checker) damageAt(place stripe.Place) error {
	if c.Damage == nil {
		return nil
	}
	return c.Store.HoleAt(place, c.Damage)
}

func (c *checker) found(place stripe.Place) {
	c.Checked.Blobs, c.suspect = c.Checked.Blobs+1, c.suspect || c.damageAt(place) != nil
	if place.Stream == stripe.Once {
		c.total += uint64(place.Length)
	}
}

// wants picks at least one blob, so that a small share of a small volume is not none.
func (c *checker) wants(id snapshot.ID, place stripe.Place, picked *bool) bool {
	if slices.Contains(c.Suspects, id) && c.damageAt(place) == nil {
		return true
	}
	want := c.Share > 0 && place.Stream == stripe.Once && c.damageAt(place) == nil && (rand.Float64() < c.Share || !*picked)
	*picked = *picked || want
	return want
}

func (c *checker) read(id snapshot.ID, place stripe.Place, err error) error {
	if stripe.IsHole(err) {
		if c.Unread != nil {
			c.Unread(id, err)
		}
		c.failed[id], c.suspect, err = err, true, nil
	} else if err == nil {
		c.Read, c.ReadBytes = c.Read+1, c.ReadBytes+uint64(place.Length)
		c.Progress(c.ReadBytes, max(c.ReadBytes, uint64(float64(c.total)*c.Share)))
	}
	return err
}

func (c *checker) surveyLog(ctx context.Context) error {
	marks, whole, err := c.mark(ctx, c.Catalog.Snapshots, stripe.IsHole, c.found)
	if c.suspect = c.suspect || !whole; err != nil || c.Share == 0 && len(c.Suspects) == 0 {
		return err
	}
	var picked bool
	return marks.Read(ctx, func(id snapshot.ID, place stripe.Place) bool { return c.wants(id, place, &picked) }, c.read)
}

func (c *checker) surveyLegacy(ctx context.Context) error {
	var picked bool
	locate := c.locator(ctx)
	return c.Reader().Blobs(ctx, &c.Newest().Root, func(id snapshot.ID, metadata bool) (bool, error) {
		if metadata {
			return true, nil
		}
		place, _ := locate(id) // its name is its place
		if c.found(place); !c.wants(id, place, &picked) {
			return false, nil
		}
		_, err := c.History.Blobs.Prefetch(ctx, id)()
		return false, c.read(id, place, err)
	}, func(err error) error { return err })
}
