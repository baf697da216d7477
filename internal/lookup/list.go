package lookup

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/memory"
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

// A volumeLister finds the owner's volumes. It joins the lists of several peers, since no proof shows that a list is whole.
type volumeLister struct {
	*Ledger
	found  List
	exists map[tree.Hash]bool // for each alias looked up, whether the ledger has shown it
}

// A List is the owner's volumes, apart by whether they could be read.
type List struct {
	Readable   []*Volume
	Unreadable []UnreadableVolume
}

// An UnreadableVolume is one that a listing found and could not read.
type UnreadableVolume struct {
	ID    ledger.VolumeID
	Name  string  // its alias, if the home does not know its name
	State *Volume // nil if the lookup failed
	Cause error
}

// Err returns an ErrUnreadable.
func (u UnreadableVolume) Err() error {
	return fmt.Errorf("volume %q %w: %w", u.Name, ErrUnreadable, u.Cause)
}

// A peerList is one peer's list, read a page at a time.
type peerList struct {
	peer  p2p.Remote
	page  []tree.Hash
	last  tree.Hash
	wrong int   // aliases that were out of order, or not on the ledger
	err   error // why the list is of no more use
}

func (p *peerList) ended() bool { return p.err == nil && len(p.page) < archive.MaxAliases }

// List finds the owner's volumes, expired, removed and unreadable ones too.
func (l *Ledger) List(ctx context.Context) (List, error) {
	if l.Owner == nil {
		return List{}, ErrNoSecret
	}
	// Peers that lag would leave out the newest volumes, and a reading finds others if they do.
	if _, err := l.Read(ctx); err != nil {
		return List{}, err
	}
	peers, err := l.Listers(ctx)
	if err != nil {
		return List{}, err
	}
	if len(peers) == 0 {
		return List{}, p2p.ErrUnreachable
	}
	lists := make([]*peerList, len(peers))
	for i, peer := range peers {
		lists[i] = &peerList{peer: peer}
	}
	s, own := volumeLister{Ledger: l, exists: map[tree.Hash]bool{}}, l.Memory.Aliases()
	listed := false // some list was read to its end
	for page := 0; page < maxAliasPages && len(lists) > 0; page++ {
		s.turnPages(ctx, lists)
		if err := s.findAll(ctx, own, lists); err != nil {
			return List{}, err
		}
		listed = listed || slices.ContainsFunc(lists, (*peerList).ended)
		if !listed && !slices.ContainsFunc(lists, func(p *peerList) bool { return p.err == nil }) {
			return List{}, fmt.Errorf("no peer gave a true list of the volumes: %w", lists[0].err)
		}
		lists = slices.DeleteFunc(lists, func(p *peerList) bool { return p.ended() || p.err != nil })
	}
	slices.SortFunc(s.found.Readable, func(a, b *Volume) int { return slices.Compare(a.ID.Alias[:], b.ID.Alias[:]) })
	return s.found, nil
}

func (s *volumeLister) turnPages(ctx context.Context, lists []*peerList) {
	parallel.Each(len(lists), len(lists), func(i int) {
		p := lists[i]
		p.page, p.err = p.peer.Aliases(ctx, p2p.AliasesRequest{Owner: s.Owner.Grant.Issuer, After: p.last})
	})
	for _, p := range lists {
		if p.err != nil && ctx.Err() == nil && slices.Contains(s.Host.Named(), p.peer.ID) {
			s.Notify("warning: bootstrap node %s did not list the volumes, so some may be left out: %v", p.peer.ID.Short(), p.err)
		}
	}
}

// setAside lists a volume whose lookup failed.
func (s *volumeLister) setAside(id ledger.VolumeID, known memory.Record, cause error) {
	s.exists[id.Alias] = false
	s.found.Unreadable = append(s.found.Unreadable, UnreadableVolume{ID: id, Name: s.NameOf(id, known), Cause: cause})
}

func (s *volumeLister) idOf(alias tree.Hash) ledger.VolumeID {
	return ledger.VolumeID{Owner: s.Owner.Grant.Issuer, Alias: alias}
}

// find looks a volume up once. It fails only for a reason that holds for every volume.
func (s *volumeLister) find(ctx context.Context, reader *audit.Reader, alias tree.Hash, known memory.Record) error {
	if _, done := s.exists[alias]; done {
		return nil
	}
	id := s.idOf(alias)
	v, err := s.LookupWith(ctx, reader, id, known)
	if err != nil {
		if !s.servesOthers(ctx, reader) {
			return err
		}
		// The first try may have met a link that was down for a moment.
		v, err = s.LookupWith(ctx, reader, id, known)
	}
	if err != nil {
		s.setAside(id, known, err)
		return ctx.Err()
	}
	s.exists[alias] = v.Newest != nil
	if s.CheckReadable(v) != nil {
		s.found.Unreadable = append(s.found.Unreadable, UnreadableVolume{ID: id, Name: v.Root.Name, State: v, Cause: v.Unreadable})
	} else {
		s.found.Readable = append(s.found.Readable, v)
	}
	return nil
}

// servesOthers reports whether the peers answer a lookup of a volume that does not exist.
func (s *volumeLister) servesOthers(ctx context.Context, reader *audit.Reader) bool {
	var alias tree.Hash
	rand.Read(alias[:])
	_, err := reader.Volume(ctx, s.idOf(alias), nil)
	return err == nil
}

// readRecords returns the home's records of the volumes that are yet to be looked up.
func (s *volumeLister) readRecords(own []tree.Hash) map[tree.Hash]memory.Record {
	records := map[tree.Hash]memory.Record{}
	for _, alias := range own {
		if _, done := s.exists[alias]; done {
			continue
		}
		record, err := s.Memory.Record(alias)
		if err != nil {
			s.setAside(s.idOf(alias), memory.Record{}, err)
		}
		records[alias] = record
	}
	return records
}

// findAll finds the home's own volumes, and those on each page until it proves false.
func (s *volumeLister) findAll(ctx context.Context, own []tree.Hash, lists []*peerList) error {
	// The records are read first, so that the head is no older than their pins.
	records := s.readRecords(own)
	reader, err := s.Read(ctx)
	if err != nil {
		return err
	}
	for _, alias := range own {
		if err := s.find(ctx, reader, alias, records[alias]); err != nil {
			return err
		}
	}
	for _, p := range lists {
		for _, alias := range p.page {
			if err := s.find(ctx, reader, alias, records[alias]); err != nil {
				return err
			}
			if !s.exists[alias] || slices.Compare(alias[:], p.last[:]) <= 0 {
				p.wrong++
			}
			p.last = alias
			if p.wrong > maxFalseAliases {
				p.err = fmt.Errorf("node %s lists over %d volumes that the signed ledger does not have", p.peer.ID.Short(), maxFalseAliases)
				s.Notify("warning: %v, so the rest of its list is ignored", p.err)
				break
			}
		}
	}
	return nil
}
