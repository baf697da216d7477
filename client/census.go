package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// These bound what one peer can make the client look up. An honest one may list volumes that are newer than the head.
const (
	maxAliasPages   = 16
	maxFalseAliases = 64
)

// A census finds the owner's volumes. It joins the lists of several peers, since no proof shows that a list is whole.
type census struct {
	*Client
	found  volumeList
	exists map[tree.Hash]bool // for each alias looked up, whether the ledger has shown it
}

// A volumeList is the owner's volumes, apart by whether they could be read.
type volumeList struct {
	readable   []*volume
	unreadable []unreadableVolume
}

// A lister is one peer's list, read a page at a time.
type lister struct {
	peer  p2p.Remote
	page  []tree.Hash
	last  tree.Hash
	wrong int   // aliases that were out of order, or not on the ledger
	err   error // why the list is of no more use
}

func (l *lister) ended() bool { return l.err == nil && len(l.page) < archive.MaxAliases }

func (c *Client) volumes(ctx context.Context) (volumeList, error) {
	if c.owner == nil {
		return volumeList{}, dealing.ErrNoSecret
	}
	// Peers that lag would leave out the newest volumes, and a reading finds others if they do.
	if _, err := c.dealer.Read(ctx); err != nil {
		return volumeList{}, err
	}
	peers, err := c.dealer.Listers(ctx)
	if err != nil {
		return volumeList{}, err
	}
	if len(peers) == 0 {
		return volumeList{}, p2p.ErrUnreachable
	}
	listers := make([]*lister, len(peers))
	for i, peer := range peers {
		listers[i] = &lister{peer: peer}
	}
	s, own := census{Client: c, exists: map[tree.Hash]bool{}}, c.dealer.Memory.Aliases()
	listed := false // some list was read to its end
	for page := 0; page < maxAliasPages && len(listers) > 0; page++ {
		s.turnPages(ctx, listers)
		if err := s.lookUp(ctx, own, listers); err != nil {
			return volumeList{}, err
		}
		listed = listed || slices.ContainsFunc(listers, (*lister).ended)
		if !listed && !slices.ContainsFunc(listers, func(l *lister) bool { return l.err == nil }) {
			return volumeList{}, fmt.Errorf("no peer gave a true list of the volumes: %w", listers[0].err)
		}
		listers = slices.DeleteFunc(listers, func(l *lister) bool { return l.ended() || l.err != nil })
	}
	slices.SortFunc(s.found.readable, func(a, b *volume) int { return slices.Compare(a.ID.Alias[:], b.ID.Alias[:]) })
	return s.found, nil
}

func (s *census) turnPages(ctx context.Context, listers []*lister) {
	parallel.Each(len(listers), len(listers), func(i int) {
		l := listers[i]
		l.page, l.err = l.peer.Aliases(ctx, p2p.AliasesRequest{Owner: s.owner.Grant.Issuer, After: l.last})
	})
	for _, l := range listers {
		if l.err != nil && ctx.Err() == nil && slices.Contains(s.host.Named(), l.peer.ID) {
			s.notify("warning: bootstrap node %s did not list the volumes, so some may be left out: %v", l.peer.ID.Short(), l.err)
		}
	}
}

// setAside lists a volume whose lookup failed.
func (s *census) setAside(id ledger.VolumeID, known dealing.Record, cause error) {
	s.exists[id.Alias] = false
	s.found.unreadable = append(s.found.unreadable, unreadableVolume{id: id, name: s.dealer.NameOf(id, known), cause: cause})
}

func (s *census) idOf(alias tree.Hash) ledger.VolumeID {
	return ledger.VolumeID{Owner: s.owner.Grant.Issuer, Alias: alias}
}

// find looks a volume up once. It fails only for a reason that holds for every volume.
func (s *census) find(ctx context.Context, reader *audit.Reader, alias tree.Hash, known dealing.Record) error {
	if _, done := s.exists[alias]; done {
		return nil
	}
	id := s.idOf(alias)
	v, err := s.dealer.LookupWith(ctx, reader, id, known)
	if err != nil {
		if !s.servesOthers(ctx, reader) {
			return err
		}
		// The first try may have met a link that was down for a moment.
		v, err = s.dealer.LookupWith(ctx, reader, id, known)
	}
	if err != nil {
		s.setAside(id, known, err)
		return ctx.Err()
	}
	s.exists[alias] = v.Newest != nil
	if s.dealer.CheckReadable(v) != nil {
		s.found.unreadable = append(s.found.unreadable, unreadableVolume{id: id, name: v.Root.Name, state: v, cause: v.Unreadable})
	} else {
		s.found.readable = append(s.found.readable, v)
	}
	return nil
}

// servesOthers reports whether the peers answer a lookup of a volume that does not exist.
func (s *census) servesOthers(ctx context.Context, reader *audit.Reader) bool {
	var alias tree.Hash
	rand.Read(alias[:])
	_, err := reader.Volume(ctx, s.idOf(alias), nil)
	return err == nil
}

// readRecords returns the home's records of the volumes that are yet to be looked up.
func (s *census) readRecords(own []tree.Hash) map[tree.Hash]dealing.Record {
	records := map[tree.Hash]dealing.Record{}
	for _, alias := range own {
		if _, done := s.exists[alias]; done {
			continue
		}
		record, err := s.dealer.Memory.Record(alias)
		if err != nil {
			s.setAside(s.idOf(alias), dealing.Record{}, err)
		}
		records[alias] = record
	}
	return records
}

// lookUp finds the home's own volumes, and those on each page until it proves false.
func (s *census) lookUp(ctx context.Context, own []tree.Hash, listers []*lister) error {
	// The records are read first, so that the head is no older than their pins.
	records := s.readRecords(own)
	reader, err := s.dealer.Read(ctx)
	if err != nil {
		return err
	}
	for _, alias := range own {
		if err := s.find(ctx, reader, alias, records[alias]); err != nil {
			return err
		}
	}
	for _, l := range listers {
		for _, alias := range l.page {
			if err := s.find(ctx, reader, alias, records[alias]); err != nil {
				return err
			}
			if !s.exists[alias] || slices.Compare(alias[:], l.last[:]) <= 0 {
				l.wrong++
			}
			if l.last = alias; l.wrong > maxFalseAliases {
				l.err = fmt.Errorf("node %s lists over %d volumes that the signed ledger does not have", l.peer.ID.Short(), maxFalseAliases)
				s.notify("warning: %v, so the rest of its list is ignored", l.err)
				break
			}
		}
	}
	return nil
}
