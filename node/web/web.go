// Package web is a node's read-only HTTP side.
package web

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/storna/storna/internal/text"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/node/health"
)

// Config is what the server shows.
type Config struct {
	Status func() *health.Status
	Store  *store.Store
	// Hosts are the names that it may be opened under, besides IP addresses and localhost.
	Hosts []string
}

// New returns the handler.
func New(config Config) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", http.RedirectHandler("/api/v1/status", http.StatusFound))
	mux.HandleFunc("GET /api/v1/status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(text.EncodeJSON(config.Status()))
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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
