package web

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/evidence"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/p2p"
)

const maxEvidenceRequest = 1 << 20

// api returns the routes that assets/openapi.json describes.
func (s *server) api() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /api/v1/openapi.json": asset("application/json", "openapi.json"),
		"GET /api/v1/status":       asJSON(func(*http.Request) (*health.Status, error) { return s.Status(), nil }),
		"GET /api/v1/head":         asJSON(s.head),
		"GET /api/v1/search":       asJSON(s.search),
		"GET /api/v1/slots":        asJSON(s.slots),
		"GET /api/v1/slots/{slot}": asJSON(s.slot),
		"GET /api/v1/deals":        asJSON(s.deals),
		"GET /api/v1/deals/{deal}": asJSON(s.dealOf),
		"GET /api/v1/deals/{deal}/audit": asJSON(func(r *http.Request) (*audit.Report, error) {
			_, page, err := s.auditOf(r, false)
			return page.Report, err
		}),
		"GET /api/v1/deals/{deal}/certificate": s.certificate,
		"POST /api/v1/evidence/tip":            asEvidence(s.tip),
		"POST /api/v1/evidence/claim":          asEvidence(s.Store.Claim),
		"POST /api/v1/evidence/open":           asEvidence(s.Store.Open),
	}
}

// allowOtherOrigins lets any page fetch evidence, which every peer can anyway, and nothing else. It reports whether it has answered.
func allowOtherOrigins(w http.ResponseWriter, r *http.Request) bool {
	if method, within := strings.CutPrefix(r.URL.Path, evidence.Path); !within || !slices.Contains([]string{"tip", "claim", "open"}, method) {
		return false
	}
	header := w.Header()
	if header.Set("Access-Control-Allow-Origin", "*"); r.Method != http.MethodOptions {
		return false
	}
	header.Set("Access-Control-Allow-Methods", http.MethodPost)
	header.Set("Access-Control-Allow-Headers", "Content-Type")
	header.Set("Access-Control-Max-Age", "7200")
	w.WriteHeader(http.StatusNoContent)
	return true
}

func sendError(w http.ResponseWriter, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(statusOf(err))
	send(w, "application/json", text.EncodeJSON(struct {
		Error string `json:"error"`
	}{err.Error()}))
}

func asJSON[T any](load func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		value, err := load(r)
		if err != nil {
			sendError(w, err)
			return
		}
		send(w, "application/json", text.EncodeJSON(value))
	}
}

// asEvidence carries the libp2p messages unchanged, so a gateway is one more peer to verify.
func asEvidence[Request, Reply any](answer func(context.Context, Request) (Reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxEvidenceRequest))
		var request Request
		var reply Reply
		if err == nil {
			request, err = codec.Decode[Request](body)
		}
		if err == nil {
			reply, err = answer(r.Context(), request)
		}
		switch {
		case err == nil:
			send(w, evidence.ContentType, codec.Encode(reply))
		case statusOf(err) == http.StatusNotFound:
			sendError(w, err)
		default:
			sendError(w, failure{http.StatusBadRequest, err.Error()})
		}
	}
}

func (s *server) tip(ctx context.Context, _ p2p.None) (ledger.Tip, error) { return s.Store.Tip(ctx) }

func (s *server) certificate(w http.ResponseWriter, r *http.Request) {
	deal, page, err := s.auditOf(r, true)
	if err != nil {
		sendError(w, err)
		return
	}
	w.Header().Set("Content-Disposition", `attachment; filename="`+certificateName(deal.Deal)+`"`)
	send(w, "application/octet-stream", page.Report.Certificate)
}
