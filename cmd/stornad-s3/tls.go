package main

import (
	"crypto/tls"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
)

// A certificate follows its files, so that a renewal needs no restart.
type certificate struct {
	path, keyPath string

	mu      sync.Mutex // guards the fields below
	loaded  *tls.Certificate
	changed [2]time.Time
}

// secure returns what adds TLS to a listener, or nil if none was asked for.
func (c *certificate) secure(log *slog.Logger) (func(net.Listener) net.Listener, error) {
	if c.path == "" && c.keyPath == "" {
		return nil, nil
	} else if c.path == "" || c.keyPath == "" {
		return nil, fault.Inputf("pass both --tls-cert and --tls-key")
	}
	if _, err := c.current(); err != nil {
		return nil, fault.Inputf("cannot use the certificate %s with the key %s: %w", c.path, c.keyPath, err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		current, err := c.current()
		if err != nil {
			log.Warn("the new certificate cannot be used, so the one before stays", "error", err)
		}
		return current, nil
	}}
	return func(listener net.Listener) net.Listener { return tls.NewListener(listener, config) }, nil
}

// current returns the last that could be read, and why a newer one could not.
func (c *certificate) current() (*tls.Certificate, error) {
	var changed [2]time.Time
	for i, path := range []string{c.path, c.keyPath} {
		if stat, err := os.Stat(path); err == nil {
			changed[i] = stat.ModTime()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loaded != nil && changed == c.changed {
		return c.loaded, nil
	}
	pair, err := tls.LoadX509KeyPair(c.path, c.keyPath)
	if c.changed = changed; err == nil {
		c.loaded = &pair
	}
	return c.loaded, err
}
