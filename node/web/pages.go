package web

import (
	"bytes"
	"fmt"
	"html/template"
	"net/http"
	"slices"
	"time"

	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/node/report"
	"github.com/storna/storna/node/view"
	"github.com/storna/storna/p2p"
)

var templates = template.Must(template.New("").Funcs(report.Funcs()).Funcs(template.FuncMap{
	"add":   func(a, b int) int { return a + b },
	"since": func(t time.Time) time.Duration { return max(time.Since(t), 0).Round(time.Second) },
	"slots": report.SlotRange,

	"volumeName": health.VolumeName, "hasMargin": health.HasMargin,
}).ParseFS(assets, "assets/*.html"))

func (s *server) pages() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /{$}":                page(s, frame{Name: "overview", Section: "Overview", Live: true}, s.overview),
		"GET /deals":              page(s, frame{Name: "deals", Section: "Deals", Live: true}, s.deals),
		"GET /deals/{deal}":       page(s, frame{Name: "deal", Section: "Deals", Live: true}, s.dealPage),
		"GET /deals/{deal}/audit": page(s, frame{Name: "audit", Section: "Deals"}, s.auditPage),
		"GET /slots":              page(s, frame{Name: "slots", Section: "Ledger", Live: true}, s.slots),
		"GET /slots/{slot}":       page(s, frame{Name: "slot", Section: "Ledger"}, s.slotPage),
		"GET /search":             s.searchPage,
		"GET /": func(w http.ResponseWriter, _ *http.Request) {
			s.sendProblem(w, failure{http.StatusNotFound, "There is no such page."})
		},
	}
}

// A frame is what surrounds a page.
type frame struct {
	Name, Section string
	// Live pages fetch themselves again.
	Live      bool
	Network   string
	RefreshMS int64
	Body      template.HTML
}

func page[T any](s *server, f frame, load func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		data, err := load(r)
		if err != nil {
			s.sendProblem(w, err)
			return
		}
		render(s, w, http.StatusOK, f, data)
	}
}

func (s *server) sendProblem(w http.ResponseWriter, err error) {
	render(s, w, statusOf(err), frame{Name: "problem"}, err.Error())
}

func render[T any](s *server, w http.ResponseWriter, status int, f frame, data T) {
	var body, whole bytes.Buffer
	err := templates.ExecuteTemplate(&body, f.Name, data)
	f.Network, f.RefreshMS, f.Body = s.genesis.Name, min(s.genesis.Period(), 5*time.Second).Milliseconds(), template.HTML(body.String())
	if err == nil {
		err = templates.ExecuteTemplate(&whole, "frame", f)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = whole.WriteTo(w) // the client has gone
}

type overview struct {
	*health.Status
	Period time.Duration
	// Age is the time since the newest slot, by the network's clock.
	Age time.Duration
	// Due is the time to the next slot, and negative once that is late.
	Due     time.Duration
	Members []member
	Recent  dealList
	// Kept is a keeper's volumes with the least margin.
	Kept []keeper.Volume
}

type member struct {
	ID    ledger.Identity
	State string
}

const overviewDeals = 6

func (s *server) overview(r *http.Request) (o overview, err error) {
	o = overview{Status: s.Status(), Period: s.genesis.Period()}
	age := o.HeadAge(time.Now())
	o.Age = max(age, 0).Round(time.Second)
	o.Due = o.Period - age
	for _, id := range o.TimeNodes {
		m := member{id, "not connected"}
		switch {
		case o.Leader != nil && *o.Leader == id:
			m.State = "leader"
		case id == o.Peer:
			m.State = "this node"
		case slices.ContainsFunc(o.Peers, func(p p2p.Peer) bool { return p.ID == id }):
			m.State = "connected"
		}
		o.Members = append(o.Members, m)
	}
	if o.Keeper != nil {
		o.Kept = o.Keeper.Volumes[:min(len(o.Keeper.Volumes), pageSize)]
	}
	query := ""
	if o.Storage != nil {
		query = o.Peer.String()
	}
	o.Recent, err = s.dealsMatching(r, query)
	o.Recent.Deals = o.Recent.Deals[:min(len(o.Recent.Deals), overviewDeals)]
	return o, err
}

type dealPage struct {
	dealDetail
	// Quick is its volume's audit over the deal's slots, where a quick one serves.
	Quick *report.Page
}

func (s *server) dealPage(r *http.Request) (p dealPage, err error) {
	if p.dealDetail, err = s.dealOf(r); err == nil {
		if page, err := s.auditor.quick(r, p.dealDetail); err == nil {
			p.Quick = &page
		}
	}
	return p, err
}

type auditPage struct {
	Deal   ledger.DealID
	Quick  bool
	Report template.HTML
}

func (s *server) auditPage(r *http.Request) (auditPage, error) {
	deal, page, err := s.auditOf(r, false)
	if err != nil {
		return auditPage{}, err
	}
	return auditPage{deal.Deal, page.Report.Quick, page.Fragment()}, nil
}

type slotPage struct {
	slotDetail
	paging
	Shown          []view.Entry
	Previous, Next string
}

func (s *server) slotPage(r *http.Request) (p slotPage, err error) {
	if p.slotDetail, err = s.slot(r); err != nil {
		return p, err
	}
	var first, end int
	p.paging, first, end = paged(r, len(p.Entries))
	if p.Shown = p.Entries[first:end]; p.Number > 0 {
		p.Previous = fmt.Sprint(p.Number - 1)
	}
	if p.Number+1 < s.Store.View().Signed() {
		p.Next = fmt.Sprint(p.Number + 1)
	}
	return p, nil
}

func (s *server) searchPage(w http.ResponseWriter, r *http.Request) {
	result, err := s.search(r)
	if err != nil {
		s.sendProblem(w, err)
		return
	}
	http.Redirect(w, r, result.Path, http.StatusFound)
}
