// Package web is a node's read-only HTTP side.
package web

import (
	"encoding/json"
	"net/http"

	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/node/health"
)

// Config is what the pages show.
type Config struct {
	Status func() *health.Status
	Store  *store.Store
	Hosts  []string
}

// New returns the handler.
func New(config Config) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /api/v1/status", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(config.Status()) })
	return mux
}
