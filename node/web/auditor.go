package web

import (
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/report"
)

// auditPause follows each audit, so that visitors cannot take the cores from the node's own work.
const auditPause = 3 * time.Second

// An auditor runs the light client's audit on the node's own store, one at a time.
type auditor struct {
	store *archive.Store

	quickly    sync.Mutex // guards quickAfter, and is held during a quick audit
	quickAfter time.Time

	mu    sync.Mutex // guards the fields below, and is held during an audit
	after time.Time
	deal  ledger.DealID
	last  report.Page
}

func newAuditor(s *archive.Store) *auditor { return &auditor{store: s} }

var errAuditing = failure{http.StatusTooManyRequests, "An audit has just run. Try again in a few seconds."}

// audit checks the deal's volume over the deal's life. With reuse, the last result will do if it is this deal's.
func (a *auditor) audit(r *http.Request, deal dealDetail, reuse bool) (report.Page, error) {
	if !a.mu.TryLock() {
		return report.Page{}, errAuditing
	}
	defer a.mu.Unlock()
	if reuse && a.deal == deal.Deal && time.Since(a.last.Checked) < 10*time.Minute {
		return a.last, nil
	}
	if time.Now().Before(a.after) {
		return report.Page{}, errAuditing
	}
	began := time.Now()
	page, err := a.run(r, deal, audit.DefaultOptions())
	if a.after = time.Now().Add(max(auditPause, 4*time.Since(began))); err == nil {
		a.deal, a.last = deal.Deal, page
	}
	return page, err
}

// quick waits its turn, which is seldom long. Together such audits take a quarter of one core at most.
func (a *auditor) quick(r *http.Request, deal dealDetail) (report.Page, error) {
	a.quickly.Lock()
	defer a.quickly.Unlock()
	if !latest.Sleep(r.Context(), time.Until(a.quickAfter)) {
		return report.Page{}, errAuditing
	}
	defer func(began time.Time) { a.quickAfter = time.Now().Add(3 * time.Since(began)) }(time.Now())
	options := audit.DefaultOptions()
	options.Quick = true
	page, err := a.run(r, deal, options)
	page.Command += " --quick"
	return page, err
}

func (a *auditor) run(r *http.Request, deal dealDetail, options audit.Options) (report.Page, error) {
	g, began := a.store.Genesis(), time.Now()
	// Tallies from before an upgrade can be shown only from a deal's start.
	from := deal.Span.From
	if view := a.store.View(); view.FirstFull > 0 && view.Head != nil && view.Head.Tallied() {
		from = max(from, view.Head.Charter.FirstTallied())
	}
	if options.From, options.Certify = audit.AtSlot(from), true; !deal.InForce {
		options.To = audit.AtSlot(deal.Life.To)
	}
	result, err := audit.Run(r.Context(), g, &ledger.Receipt{Network: g.ID(), Volume: deal.volume}, []audit.Peer{a.store}, began, options)
	switch {
	case errors.Is(err, audit.ErrNeedsUpgrade):
		return report.Page{}, failure{http.StatusConflict, "An audit needs a ledger of format 2. The network's admin must run: stornad admin upgrade"}
	case errors.Is(err, audit.ErrNotQuick):
		return report.Page{}, failure{http.StatusConflict, "A quick audit needs a volume that is not delegated."}
	case errors.Is(err, audit.ErrNeedsKey):
		return report.Page{}, failure{http.StatusConflict, "The deal is delegated, or once was. Only its owner or an auditor with a key can verify those slots."}
	case errors.Is(err, fault.ErrInput) || errors.As(err, new(*audit.TooEarlyError)):
		return report.Page{}, failure{http.StatusConflict, "The deal has no sealed slot to audit yet."}
	case err != nil:
		return report.Page{}, err
	}
	return report.Page{
		Report: result, Cost: report.Cost{Bytes: uint64(len(result.Certificate)), Took: time.Since(began)}, Network: g.Name, Checked: began,
		Command: "stornad verify " + certificateName(deal.Deal) + " --network network.json",
	}, nil
}

func certificateName(deal ledger.DealID) string { return "deal-" + deal.Short() + ".cert" }

func (s *server) auditOf(r *http.Request, reuse bool) (dealDetail, report.Page, error) {
	deal, err := s.dealOf(r)
	if err != nil {
		return deal, report.Page{}, err
	}
	if quick, _ := strconv.ParseBool(r.URL.Query().Get("quick")); quick {
		page, err := s.auditor.quick(r, deal)
		return deal, page, err
	}
	page, err := s.auditor.audit(r, deal, reuse)
	return deal, page, err
}
