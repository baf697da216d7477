// Package logs sets up what the commands write to standard error.
package logs

import (
	"log/slog"
	"os"

	"github.com/libp2p/go-libp2p/gologshim"
)

// QuietLibraries keeps libp2p's own logging off standard error, unless its variable asks for it.
func QuietLibraries() {
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(slog.DiscardHandler)
	}
}

// New returns a logger of text or JSON lines.
func New(asJSON bool, level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if asJSON {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
