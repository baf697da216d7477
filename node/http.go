package node

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/storna/storna/internal/fault"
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
		Handler:           web.New(web.Config{Status: n.Status, Store: n.store, Hosts: n.config.HTTPHosts}),
		BaseContext:       func(net.Listener) context.Context { return n.ctx },
		ErrorLog:          slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: time.Minute,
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
