package main

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/staging"
)

// A report is a running gateway's answer to the other commands.
type report struct {
	Running bool `json:"running"`
	bucket.Status
	// Failure is why a flush gave up, and Lost says that it was for data that is gone for good.
	Failure string `json:"failure,omitempty"`
	Lost    bool   `json:"lost,omitempty"`
}

func serveHTTP(listener net.Listener, handler http.Handler) (stop func()) {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 5 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          log.New(io.Discard, "", 0),
	}
	go func() { _ = server.Serve(listener) }() // it ends only when it is stopped
	return func() {
		grace, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if err := server.Shutdown(grace); err != nil {
			_ = server.Close()
		}
	}
}

func controlHandler(store *bucket.Store, token string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) != 1 {
			http.Error(w, "this is for stornad-s3's own commands", http.StatusForbidden)
			return
		}
		reply := report{Running: true}
		if r.URL.Path == "/flush" {
			if err := store.Flush(r.Context()); err != nil {
				reply.Failure, reply.Lost = err.Error(), errors.Is(err, client.ErrLost)
			}
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute)) // if that fails, so does the write
		}
		reply.Status = store.Status()
		_ = json.NewEncoder(w).Encode(reply) // the command then sees a reply that is cut short
	})
}

// ask sends one request to the running gateway.
func ask(ctx context.Context, s settings, path string) (reply report, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.Control+path, nil)
	if err != nil {
		return reply, err
	}
	request.Header.Set("Authorization", "Bearer "+s.Token)
	httpClient := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := httpClient.Do(request)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, 64<<20)).Decode(&reply); err != nil {
		return reply, err
	}
	if !reply.Running {
		return reply, errors.New("something else answers at its address")
	}
	return reply, nil
}

// startPatience allows for a gateway that is still reading its staged writes.
const startPatience = 2 * time.Minute

// askOrOpen has a running gateway answer. If none runs, or it ends first, alone gets the staged writes to itself.
func (a *app) askOrOpen(
	ctx context.Context, h home, path string, alone func(*staging.Area, settings) (report, error),
) (report, error) {
	silentSince := time.Now()
	for {
		s, err := h.settings()
		if err != nil {
			return report{}, err
		}
		area, err := h.openStaging(s, a.logger())
		if err == nil {
			defer area.Close()
			return alone(area, s)
		}
		if !errors.Is(err, staging.ErrLocked) {
			return report{}, err
		}
		asked := time.Now()
		reply, err := ask(ctx, s, path)
		if err == nil || ctx.Err() != nil {
			return reply, err
		}
		// A gateway that held the request for a while was there.
		if time.Since(asked) > time.Second {
			silentSince = time.Now()
		}
		if time.Since(silentSince) > startPatience {
			return reply, fmt.Errorf("%w, and does not answer: %w", staging.ErrLocked, err)
		}
		latest.Sleep(ctx, 200*time.Millisecond)
	}
}
