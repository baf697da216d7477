package node

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/node/web"
)

func (n *Node) serveHTTP() error {
	if n.config.HTTP == "" {
		return nil
	}
	listener, err := new(net.ListenConfig).Listen(n.ctx, "tcp", n.config.HTTP)
	if err != nil {
		return fault.Inputf("cannot serve HTTP on %s; choose another address with --http (%w)", n.config.HTTP, errors.Unwrap(err))
	}
	n.url = "http://" + listener.Addr().String()
	server := &http.Server{
		Handler:           untilStalled(web.New(web.Config{Status: n.Status, Store: n.store, Hosts: n.config.HTTPHosts})),
		BaseContext:       func(net.Listener) context.Context { return n.ctx },
		ErrorLog:          slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: writeStall, IdleTimeout: time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
	n.tasks.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.log.Error("the dashboard has stopped", "error", err)
		}
	})
	n.tasks.Go(func() {
		<-n.ctx.Done()
		grace, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if server.Shutdown(grace) != nil {
			_ = server.Close()
		}
	})
	return nil
}

// A client has writeStall for each writeStep of a reply, so that a long one gets through a slow link.
const writeStall, writeStep = 2 * time.Minute, 128 << 10

func untilStalled(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handler.ServeHTTP(steppedWriter{w}, r) })
}

type steppedWriter struct{ http.ResponseWriter }

func (w steppedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w steppedWriter) Write(data []byte) (written int, err error) {
	for step := range slices.Chunk(data, writeStep) {
		_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(writeStall)) // if it fails, so does the write
		n, err := w.ResponseWriter.Write(step)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
