package web

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/report"
	"github.com/storna/storna/node/view"
)

// What one page shows.
const (
	pageSize       = 25
	recentSlots    = 288 // a day at the default period
	stripWidth     = 72
	maxRevisions   = 50
	maxOutageSpans = 1000
)

// A dealSummary is a deal's record over a span, as this node's ledger has it.
type dealSummary struct {
	Deal      ledger.DealID   `json:"deal"`
	Owner     ledger.Identity `json:"owner"`
	Provider  ledger.Identity `json:"provider"`
	Life      ledger.Span     `json:"life"`
	InForce   bool            `json:"in_force"`
	Delegated bool            `json:"delegated"`
	// Slots, Proven and Recorded count the part of Span within Life. A deal that is delegated now has all its answers as Recorded.
	Span     ledger.Span   `json:"span"`
	Slots    uint64        `json:"slots"`
	Proven   uint64        `json:"proven"`
	Recorded uint64        `json:"recorded"`
	Down     bool          `json:"down"`
	Outages  []ledger.Span `json:"outages"` // the newest, first
	// Margin is that of the deal's volume now, or nil if the volume has ended.
	Margin *margin `json:"margin"`
	// Custody is that of the volume now, too.
	audit.Custody
	// Replacement says that the deal is in force, and opened after another that its volume still has.
	Replacement bool `json:"replacement"`

	Timeline []report.Segment `json:"-"`
	volume   ledger.VolumeID
}

// Availability returns the share of the slots that were answered.
func (d dealSummary) Availability() float64 {
	return float64(d.Proven+d.Recorded) / float64(max(d.Slots, 1))
}

type dealDetail struct {
	dealSummary
	succession
	Revisions []view.Revision `json:"revisions"` // the newest, first
	Left      time.Duration   `json:"-"`
}

type paging struct {
	Page  int `json:"page"`
	Pages int `json:"pages"`
	Total int `json:"total"`
}

// paged returns the page that a request asks for, or the nearest one.
func paged(r *http.Request, total int) (p paging, first, end int) {
	asked, _ := strconv.Atoi(r.FormValue("page"))
	p = paging{Pages: max(1, (total+pageSize-1)/pageSize), Total: total}
	p.Page = min(max(asked, 1), p.Pages)
	return p, (p.Page - 1) * pageSize, min(p.Page*pageSize, total)
}

type dealList struct {
	paging
	Query string        `json:"query"`
	Deals []dealSummary `json:"deals"`
}

// kept returns the last count signed slots, as far as this node has their proofs.
func kept(v archive.View, count uint64) ledger.Span {
	if v.Signed() == 0 {
		return ledger.Span{From: 1}
	}
	return ledger.Span{From: max(v.FirstFull, v.Signed()-min(v.Signed(), count)), To: v.Signed() - 1}
}

// summary gives a deal's record over a span of kept slots.
func (s *server) summary(terms *ledger.Terms, id ledger.DealID, life, span ledger.Span) (dealSummary, error) {
	d := dealSummary{Deal: id, Owner: terms.Volume.Owner, Provider: terms.Provider, Life: life, Span: span, volume: terms.Volume}
	missed, err := s.Store.Missed(id, span)
	v := s.Store.View()
	d.InForce = life.To >= v.Signed()
	d.Custody, d.Replacement = custodyOf(v, terms.Volume), d.InForce && joinedLater(v, terms.Volume, life)
	d.Slots, d.Timeline = span.Clip(life).Len(), report.Timeline(span, life, missed, stripWidth)
	d.Proven = d.Slots
	for _, outage := range missed {
		d.Proven -= outage.Len()
		d.Down = d.InForce && outage.To == span.To
	}
	if d.Delegated = terms.Scheme == ledger.SchemeDelegated; d.Delegated {
		d.Proven, d.Recorded = 0, d.Proven
	}
	slices.Reverse(missed)
	d.Outages = append([]ledger.Span{}, missed[:min(len(missed), maxOutageSpans)]...)
	if err == nil {
		d.Margin, err = s.marginOf(v, terms.Volume)
	}
	return d, err
}

func (s *server) dealOf(r *http.Request) (d dealDetail, err error) {
	var id ledger.DealID
	if id.UnmarshalText([]byte(r.PathValue("deal"))) != nil {
		return d, failure{http.StatusNotFound, "A deal's ID is 64 hexadecimal digits."}
	}
	life, admissions, err := s.Store.Life(id, maxRevisions)
	if errors.Is(err, archive.ErrNotKept) {
		return d, failure{http.StatusNotFound, "This ledger has no such deal."}
	} else if err != nil {
		return d, err
	}
	v := s.Store.View()
	if life.To >= v.Signed() {
		period := s.genesis.Period()
		d.Left = time.Duration(min(life.To-v.Signed()+1, uint64(math.MaxInt64/period))) * period
	}
	for i := range admissions {
		d.Revisions = append(d.Revisions, view.NewRevision(s.genesis, &admissions[i].Revision, admissions[i].Slot))
	}
	if d.succession, err = s.successionOf(id, life, &admissions[0]); err != nil {
		return d, err
	}
	d.dealSummary, err = s.summary(&admissions[0].Revision.Terms, id, life, kept(v, v.Signed()).Clip(life))
	return d, err
}

// deals lists those in force whose ID, volume, owner or storage node holds the query.
func (s *server) deals(r *http.Request) (dealList, error) {
	return s.dealsMatching(r, r.FormValue("q"))
}

func (s *server) dealsMatching(r *http.Request, query string) (list dealList, err error) {
	list = dealList{Query: strings.Trim(query, " …"), Deals: []dealSummary{}}
	matches := map[ledger.Identity]bool{} // base 58 is slow, and identities repeat
	named := func(id ledger.Identity) bool {
		if _, seen := matches[id]; !seen {
			matches[id] = strings.Contains(id.String(), list.Query)
		}
		return matches[id]
	}
	v, digits := s.Store.View(), strings.ToLower(list.Query)
	deals := slices.DeleteFunc(slices.Clone(v.State.Deals()), func(d *ledger.Deal) bool {
		return !strings.HasPrefix(d.ID.String(), digits) && !strings.HasPrefix(d.Terms.Volume.Alias.String(), digits) &&
			!named(d.Terms.Provider) && !named(d.Terms.Volume.Owner)
	})
	var first, end int
	list.paging, first, end = paged(r, len(deals))
	for _, deal := range deals[first:end] {
		life, _, err := s.Store.Life(deal.ID, 1)
		if err != nil {
			return list, err
		}
		summary, err := s.summary(&deal.Terms, deal.ID, life, kept(v, recentSlots))
		if err != nil {
			return list, err
		}
		list.Deals = append(list.Deals, summary)
	}
	return list, nil
}

type slotSummary struct {
	Slot    uint64     `json:"slot"`
	CID     ledger.CID `json:"cid"`
	Time    time.Time  `json:"time"`
	Entries uint64     `json:"entries"`
	Records uint64     `json:"records"`
}

type slotList struct {
	paging
	Slots []slotSummary `json:"slots"` // the newest, first
}

func (s *server) slots(r *http.Request) (list slotList, err error) {
	size := s.Store.View().Signed()
	var first, end int
	if list.paging, first, end = paged(r, int(size)); size == 0 {
		list.Slots = []slotSummary{}
		return list, nil
	}
	query := ledger.Query{Size: size}
	for number := size - uint64(end); number < size-uint64(first); number++ {
		query.Wants = append(query.Wants, ledger.Want{Slot: number})
	}
	openings, err := s.Store.Open(r.Context(), query)
	for _, opening := range slices.Backward(openings.Slots) {
		h := opening.Header
		list.Slots = append(list.Slots, slotSummary{h.Number, h.CID(), h.Time(), h.Entries.Size, h.Records.Size})
	}
	return list, err
}

type slotDetail struct {
	view.Slot
	// Pruned says that this node no longer has the slot's entries.
	Pruned bool `json:"pruned"`
}

func (s *server) slot(r *http.Request) (slotDetail, error) {
	v := s.Store.View()
	number, err := strconv.ParseUint(r.PathValue("slot"), 10, 64)
	if err != nil || number >= v.Signed() {
		return slotDetail{}, failure{http.StatusNotFound, fmt.Sprintf("There is no such slot. The ledger has %d, numbered from 0.", v.Signed())}
	}
	request := archive.RunRequest{Size: v.Signed(), From: number, Count: 1, OutlinesOnly: number < v.FirstFull}
	run, err := s.Store.Run(request)
	if err != nil {
		return slotDetail{}, err
	}
	return slotDetail{view.NewSlot(s.genesis, &run.Slots[0]), request.OutlinesOnly}, nil
}

// A found is where a search leads, below the root or below /api/v1.
type found struct {
	Path string `json:"path"`
}

func (s *server) search(r *http.Request) (found, error) {
	query := strings.TrimSpace(r.FormValue("q"))
	var cid ledger.CID
	var deal ledger.DealID
	if number, err := strconv.ParseUint(query, 10, 64); err == nil && number < s.Store.View().Signed() {
		return found{fmt.Sprint("/slots/", number)}, nil
	}
	if deal.UnmarshalText([]byte(query)) == nil {
		return found{"/deals/" + deal.String()}, nil
	}
	if cid.UnmarshalText([]byte(query)) != nil {
		return found{"/deals?q=" + url.QueryEscape(query)}, nil
	}
	if cid == s.genesis.ID() {
		return found{"/slots"}, nil
	}
	slot, err := s.Store.SlotOf(cid)
	if errors.Is(err, archive.ErrNotKept) {
		err = failure{http.StatusNotFound, "No slot or record of this ledger has that CID."}
	}
	return found{fmt.Sprint("/slots/", slot)}, err
}

func (s *server) head(*http.Request) (view.Head, error) {
	head := s.Store.View().Head
	if head == nil {
		return view.Head{}, failure{http.StatusServiceUnavailable, "This node has no signed head yet."}
	}
	return view.NewHead(s.genesis, head), nil
}
