// Package web is a node's read-only HTTP side: the dashboard, the API and the metrics.
package web

import (
	"embed"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/node/report"
)

//go:embed assets
var assets embed.FS

// Config is what the server shows.
type Config struct {
	Status func() *health.Status
	Store  *archive.Store
	// Hosts are the names that it may be opened under, besides IP addresses and localhost.
	Hosts []string
}

type server struct {
	Config
	genesis *ledger.Genesis
	auditor *auditor
}

// Requests share the node's cores with its proofs, so all clients together get this much.
const (
	requestsAtOnce    = 8
	requestsPerSecond = 50
)

// New returns the handler.
func New(config Config) http.Handler {
	s := &server{Config: config, genesis: config.Store.Genesis(), auditor: newAuditor(config.Store)}
	limited := http.NewServeMux()
	for pattern, handler := range s.pages() {
		limited.HandleFunc(pattern, handler)
	}
	for pattern, handler := range s.api() {
		limited.HandleFunc(pattern, handler)
	}
	// Monitoring must get through when the pages are busy.
	mux := http.NewServeMux()
	mux.Handle("/", limit(limited))
	mux.Handle("GET /metrics", s.metrics())
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { send(w, "text/plain", []byte("ok\n")) })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.HandleFunc("GET /style.css", func(w http.ResponseWriter, _ *http.Request) { send(w, "text/css", []byte(report.Style)) })
	mux.HandleFunc("GET /live.js", asset("text/javascript", "live.js"))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		if allowOtherOrigins(w, r) {
			return
		}
		if !knownHost(r.Host, config.Hosts) {
			http.Error(w, "This node does not answer to that host name. Add it to http_hosts in config.toml.", http.StatusMisdirectedRequest)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// knownHost stops DNS rebinding, by which any web page could read a server on loopback.
func knownHost(header string, names []string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.Trim(header, "[]")
	}
	host = strings.ToLower(host)
	_, err = netip.ParseAddr(host)
	return err == nil || host == "localhost" || slices.Contains(names, host)
}

func limit(next http.Handler) http.Handler {
	inside, pace := make(chan struct{}, requestsAtOnce), rate.NewLimiter(requestsPerSecond, 4*requestsPerSecond)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if pace.Allow() {
			select {
			case inside <- struct{}{}:
				defer func() { <-inside }()
				next.ServeHTTP(w, r)
				return
			case <-time.After(2 * time.Second):
			}
		}
		w.Header().Set("Retry-After", "1")
		http.Error(w, "The node is busy. Try again in a moment.", http.StatusTooManyRequests)
	})
}

func send(w http.ResponseWriter, contentType string, body []byte) {
	if strings.HasPrefix(contentType, "text/") {
		contentType += "; charset=utf-8"
	}
	w.Header().Set("Content-Type", contentType)
	_, _ = w.Write(body) // the client has gone
}

func asset(contentType, name string) http.HandlerFunc {
	body, _ := assets.ReadFile("assets/" + name) // the tests fetch every asset
	return func(w http.ResponseWriter, _ *http.Request) { send(w, contentType, body) }
}

func (s *server) ready(w http.ResponseWriter, _ *http.Request) {
	if !s.Status().Ready(s.genesis, time.Now()) {
		http.Error(w, "the node has no current head, or is catching up", http.StatusServiceUnavailable)
		return
	}
	send(w, "text/plain", []byte("ok\n"))
}

// A failure is an error with its HTTP status.
type failure struct {
	status  int
	message string
}

func (f failure) Error() string { return f.message }

func statusOf(err error) int {
	if f, ok := errors.AsType[failure](err); ok {
		return f.status
	}
	if errors.Is(err, archive.ErrNotKept) {
		return http.StatusNotFound
	}
	return http.StatusInternalServerError
}
