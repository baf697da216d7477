package main

import (
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/staging"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// roomPatience is how long a write waits for room. It is under the minute after which the aws CLI
// gives up and sends the write again, so one that was given up never lands after a later one.
const roomPatience = 45 * time.Second

// A home is an owner's. The gateway keeps its files in the folder s3 there.
type home struct{ *node.Home }

func openHome(dir string) (h home, err error) {
	if dir == "" {
		dir, err = node.DefaultDir()
		if err != nil {
			return h, err
		}
	}
	h.Home, err = node.Open(dir)
	if err != nil {
		return h, err
	}
	return h, durable.Disk{}.Mkdir(h.path(""))
}

func (h home) path(name string) string { return filepath.Join(h.Path("s3"), name) }

// settings are the flags of the gateway that ran last, so that the other commands go by them too.
type settings struct {
	text.Header
	URL    string `json:"url"`
	Region string `json:"region"`
	// Staging is in bytes. Term and History, which are in nanoseconds, and the layout are those of new buckets.
	Staging uint64        `json:"staging"`
	Term    time.Duration `json:"term"`
	History time.Duration `json:"history"`
	Data    int           `json:"data"`
	Parity  int           `json:"parity"`
	// Control is where the gateway answers the other commands, and Token what it asks of them.
	Control string `json:"control"`
	Token   string `json:"token"`
}

const settingsFile = "gateway.json"

var defaults = settings{
	Header:  text.Header{Kind: "s3-gateway", Version: 1},
	URL:     "http://" + defaultListen,
	Region:  "us-east-1",
	Staging: 16 << 30,
	History: time.Hour,
}

func (h home) settings() (settings, error) {
	parse := func(data []byte) (settings, error) { return text.DecodeJSON[settings](data, defaults.Header) }
	s, err := node.Load(h.path(settingsFile), parse)
	if errors.Is(err, fs.ErrNotExist) {
		return defaults, nil
	}
	return s, err
}

func (h home) openStaging(s settings, log *slog.Logger) (*staging.Area, error) {
	return staging.Open(staging.Config{
		Dir:      h.path("staging"),
		Limit:    s.Staging,
		Patience: roomPatience,
		Warn:     func(message string) { log.Warn(message) },
	})
}

// withStore runs use while the store sends what is staged.
func (h home) withStore(area *staging.Area, s settings, rates p2p.Rates, log *slog.Logger, use func(*bucket.Store) error) error {
	// The client tells of every slot that it waits for.
	notify := func(message string) {
		if !strings.HasPrefix(message, "waiting for slot") {
			log.Info(message)
		}
	}
	c, err := h.Client(client.Config{Rates: rates, Patience: networkPatience, Notify: notify})
	if err != nil {
		return err
	}
	defer c.Close()
	store := bucket.Open(bucket.Config{
		Client:  c,
		Staging: area,
		Period:  h.Network.Genesis.Period(),
		History: s.History,
		Log:     log,
		New:     client.PutOptions{Term: s.Term, Layout: client.Layout{Data: s.Data, Parity: s.Parity}},
	})
	defer store.Close()
	return use(store)
}

// networkPatience is how long a read waits for a lost connection.
// An update that runs out of it is made again, and resumes.
const networkPatience = 30 * time.Second
