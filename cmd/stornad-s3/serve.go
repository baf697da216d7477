package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"regexp"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/gateway"
	"github.com/storna/storna/p2p"
)

const (
	defaultListen = "127.0.0.1:4739"
	// requestGrace is how long the requests under way get after a signal.
	requestGrace = 10 * time.Second
	minStaging   = 1 << 20
)

// A service is the gateway's flags, and what it has opened.
type service struct {
	*app
	settings
	listen, metrics string
	certificate     certificate
	rates           p2p.Rates
	noRenew         bool

	home home
	log  *slog.Logger
}

func (a *app) serveCommand() *cobra.Command {
	s := &service{app: a, settings: defaults}
	command := &cobra.Command{
		Use:   "stornad-s3",
		Short: "Let any S3 client store its data in your volumes",
		Long: `stornad-s3 answers S3 with your stornad home. A bucket is a volume, and an object a
file. A write is acknowledged once it is on this machine's disk, and is on the
network within two slots. On SIGTERM or Ctrl-C it sends what is left, and ends.

` + accessVariable + ` and ` + secretVariable + ` set its credentials. Without
them it makes some, and prints how to set up a client. Whoever has them can read
and change all your volumes.`,
		Example: `  stornad-s3
  stornad-s3 --listen 0.0.0.0:4739 --tls-cert cert.pem --tls-key key.pem
  stornad-s3 flush`,
	}
	s.addFlags(command.Flags())
	return a.command(command, func(ctx context.Context, h home) error {
		if err := s.checkFlags(command.Flags()); err != nil {
			return err
		}
		s.home = h
		s.log = a.logger()
		return s.run(ctx)
	})
}

func (s *service) addFlags(flags *pflag.FlagSet) {
	parsed := func(value *uint64, parse func(string) (uint64, error)) func(string) error {
		return func(given string) (err error) {
			*value, err = parse(given)
			return err
		}
	}
	flags.StringVar(&s.listen, "listen", defaultListen, "the `address` to answer S3 on; a bare :PORT is loopback")
	flags.StringVar(&s.certificate.path, "tls-cert", "",
		"serve TLS with this certificate `file`, which is read again when it changes")
	flags.StringVar(&s.certificate.keyPath, "tls-key", "", "the certificate's key `file`")
	flags.StringVar(&s.Region, "region", s.Region, "the region that clients sign for")
	flags.StringVar(&s.metrics, "metrics", "", "serve /metrics on this `address`, to anyone")
	flags.Func("staging-size",
		"keep at most this `size` on this machine for the network; no object can be larger (default 16GiB)",
		parsed(&s.Staging, units.ParseSize))
	flags.Var((*units.TermFlag)(&s.Term), "for", "a new bucket's term, by which it is then renewed (default 90d)")
	flags.Func("history",
		"the `duration` for which a new bucket keeps what was replaced or deleted, or 0 (default 1h)", s.setHistory)
	flags.IntVar(&s.Data, "data", 0, "a new bucket's data chunks per stripe (default: by the number of nodes)")
	flags.IntVar(&s.Parity, "parity", 0, "a new bucket's parity chunks per stripe")
	flags.BoolVar(&s.noRenew, "no-renew", false, "let terms run out")
	flags.Func("limit-upload", "send at most this `rate` a second to the network, such as 2MB or 10Mbit",
		parsed(&s.rates.Upload, units.ParseRate))
	flags.Func("limit-download", "receive at most this `rate` a second from it",
		parsed(&s.rates.Download, units.ParseRate))
}

func (s *service) setHistory(value string) (err error) {
	if value == "0" {
		s.History = 0
		return nil
	}
	s.History, err = units.ParseTerm(value)
	return err
}

func (s *service) checkFlags(flags *pflag.FlagSet) error {
	hasData, hasParity := flags.Changed("data"), flags.Changed("parity")
	validLayout := s.Data >= 1 && s.Parity >= 0
	switch {
	case hasData != hasParity, hasData && !validLayout:
		return fault.Inputf("pass both --data, at least 1, and --parity, as in --data 4 --parity 2")
	case s.Staging < minStaging:
		return fault.Inputf("--staging-size must be at least 1MiB")
	case !regionName.MatchString(s.Region):
		return fault.Inputf("a region's name has letters, digits and dashes")
	}
	return nil
}

var regionName = regexp.MustCompile(`^[A-Za-z0-9-]{1,64}$`)

func listen(address, flag string) (net.Listener, error) {
	if host, port, err := net.SplitHostPort(address); err == nil && host == "" {
		address = net.JoinHostPort("127.0.0.1", port)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fault.Inputf("cannot listen on %s; choose another address with %s (%w)", address, flag, errors.Unwrap(err))
	}
	return listener, nil
}

func (s *service) run(ctx context.Context) error {
	secure, err := s.certificate.secure(s.log)
	if err != nil {
		return err
	}
	area, err := s.home.openStaging(s.settings, s.log)
	if err != nil {
		return fault.Input(err)
	}
	defer area.Close()
	listener, err := listen(s.listen, "--listen")
	if err != nil {
		return err
	}
	defer listener.Close()
	s.locate(listener.Addr().(*net.TCPAddr), secure != nil)
	return s.home.withStore(area, s.settings, s.rates, s.log, func(store *bucket.Store) error {
		stop, err := s.serveControl(store)
		if err != nil {
			return err
		}
		defer stop()
		store.Tend(!s.noRenew)
		if err := s.serve(ctx, store, listener, secure); err != nil {
			return err
		}
		if left := store.Status(); left.Writes > 0 {
			s.log.Info("sending what is staged, which takes up to two slots; a second signal leaves it for the next start",
				"writes", left.Writes, "size", units.Size(left.Bytes))
		}
		return stillStaged(store.Flush(context.WithoutCancel(ctx)))
	})
}

func stillStaged(err error) error {
	if err != nil {
		return fmt.Errorf("%w; those writes stay on this machine, for `stornad-s3 flush` or the next start", err)
	}
	return nil
}

// locate sets the URL at which a client on this machine finds the gateway.
func (s *service) locate(at *net.TCPAddr, secure bool) {
	host, _, _ := net.SplitHostPort(s.listen)
	if host == "" || at.IP.IsUnspecified() {
		host = "127.0.0.1"
	}
	address := net.JoinHostPort(host, strconv.Itoa(at.Port))
	if secure {
		s.URL = "https://" + address
		return
	}
	s.URL = "http://" + address
	if !at.IP.IsLoopback() {
		s.log.Warn("objects will cross the network unencrypted; pass --tls-cert and --tls-key")
	}
}

// serve answers S3 until ctx ends.
func (s *service) serve(
	ctx context.Context, store *bucket.Store, listener net.Listener, secure func(net.Listener) net.Listener,
) error {
	c, from, err := s.home.credentials()
	if err != nil {
		return err
	}
	server, err := gateway.New(gateway.Config{
		Store:     store,
		AccessKey: c.AccessKey,
		SecretKey: c.SecretKey,
		Region:    s.Region,
		Founded:   time.UnixMilli(int64(s.home.Network.Genesis.FoundedMS)).UTC(),
		Log:       s.log,
	})
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(listener, secure) }()
	defer server.Shutdown(requestGrace)
	s.greet(c, from)
	select {
	case err := <-ended:
		return fmt.Errorf("the server has stopped: %w", cmp.Or(err, net.ErrClosed))
	case <-ctx.Done():
		return nil
	}
}

// greet prints the secret key only where it is new or someone is watching, so that it is not in a log of every start.
func (s *service) greet(c credentials, from origin) {
	shown := setup{URL: s.URL, Region: s.Region, AccessKey: c.AccessKey}
	watched := term.IsTerminal(int(os.Stdout.Fd()))
	if from == justMade || (from == fromFile && watched) {
		shown.SecretKey = c.SecretKey
	}
	emit(s.app, shown, func(out io.Writer) {
		fmt.Fprintf(out, "Answering S3 at %s.\n", s.URL)
		if shown.SecretKey == "" {
			fmt.Fprintln(out, "`stornad-s3 setup` prints how to set up a client.")
			return
		}
		fmt.Fprintf(out, "Its credentials are in %s.\n\n", text.Safe(s.home.path(credentialsFile)))
		shown.print(out)
	})
}

// serveControl answers the other commands, and tells them where.
func (s *service) serveControl(store *bucket.Store) (stop func(), err error) {
	control, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s.Control = "http://" + control.Addr().String()
	s.Token = rand.Text()
	stopControl := serveHTTP(control, controlHandler(store, s.Token))
	stopMetrics, err := s.serveMetrics(store)
	if err != nil {
		stopControl()
		return nil, err
	}
	stop = func() {
		stopControl()
		stopMetrics()
	}
	if err := durable.WriteFile(s.home.path(settingsFile), text.EncodeJSON(s.settings), 0o600); err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

// serveMetrics answers /metrics, if --metrics asks for that.
func (s *service) serveMetrics(store *bucket.Store) (stop func(), err error) {
	if s.metrics == "" {
		return func() {}, nil
	}
	listener, err := listen(s.metrics, "--metrics")
	if err != nil {
		return nil, err
	}
	stop = serveHTTP(listener, metricsHandler(store))
	s.log.Info("serving metrics", "url", "http://"+listener.Addr().String()+"/metrics")
	return stop, nil
}
