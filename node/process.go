package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

const (
	lockFile    = "node.lock"
	processFile = "node.json"
)

// A Process is the node that runs, or last ran, in a home.
type Process struct {
	text.Header
	PID  int      `json:"pid"`
	Role p2p.Role `json:"role"`
	// Addresses are where this machine can dial it. There are none until it listens.
	Addresses []string `json:"addresses"`
}

var processHeader = text.Header{Kind: "process", Version: 1}

// Process returns the home's node, and whether it is running. The system
// releases the lock when a process dies, so a stale file misleads nobody.
func (h *Home) Process() (Process, bool) {
	running := false
	if h.has(lockFile) {
		probe := flock.New(h.Path(lockFile))
		free, err := probe.TryRLock()
		running = err == nil && !free
		_ = probe.Close()
	}
	process, _ := Load(h.Path(processFile), func(data []byte) (Process, error) { return text.DecodeJSON[Process](data, processHeader) })
	if !running {
		return Process{Role: process.Role}, false
	}
	return process, true
}

// lock takes the sole right to the home's ledger and chunks.
func (h *Home) lock(ctx context.Context) (unlock func(), err error) {
	last, _ := h.Process()
	lock := flock.New(h.Path(lockFile))
	// A probe holds the lock for an instant.
	patience, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if _, err = lock.TryLockContext(patience, 20*time.Millisecond); errors.Is(err, context.DeadlineExceeded) {
		holder := "another stornad command"
		if last.PID != 0 {
			holder = fmt.Sprintf("a running node (process %d)", last.PID)
		}
		return nil, fault.Inputf("%s is in use by %s; stop it first, or pass another --home", h.Dir, holder)
	}
	if err != nil {
		return nil, err
	}
	// The last process's ID must not pass for this one's, even if the disk is too full to write a new one.
	if h.writeProcess(Process{Role: last.Role}) != nil {
		_ = os.Remove(h.Path(processFile))
	}
	return func() { _ = lock.Close() }, nil
}

func (h *Home) writeProcess(process Process) error {
	process.Header = processHeader
	return durable.WriteFile(h.Path(processFile), text.EncodeJSON(process), 0o600)
}

// A running node holds its ledger's file, so commands ask it instead, over
// libp2p, with a grant from its own key. Replies are JSON.
var (
	methodStatus = p2p.Method[ledger.Grant, []byte]{
		Name: "status", MaxRequest: 256, MaxReply: 4 << 20, Timeout: 5 * time.Second, PerPeer: 2, Total: 16, PerSecond: 100,
	}
	methodCheck = p2p.Method[ledger.Grant, []byte]{
		Name: "fsck", MaxRequest: 256, MaxReply: 4 << 20, Timeout: 7 * 24 * time.Hour, PerPeer: 1, Total: 4, PerSecond: 1,
	}
)

func serveOperator[T any](host *p2p.Host, method p2p.Method[ledger.Grant, []byte], answer func(context.Context) (T, error)) {
	p2p.Handle(host, method, func(ctx context.Context, from ledger.Identity, grant ledger.Grant) ([]byte, error) {
		if !grant.Allows(host.Genesis().ID(), from, host.ID()) {
			return nil, p2p.Denied.Errorf("only the node's operator may ask that")
		}
		value, err := answer(ctx)
		if err != nil {
			return nil, err
		}
		return json.Marshal(value)
	})
}

func askNode[T any](ctx context.Context, h *Home, process Process, method p2p.Method[ledger.Grant, []byte]) (value T, err error) {
	key, err := h.nodeKey()
	if err != nil {
		return value, err
	}
	if len(process.Addresses) == 0 {
		return value, fmt.Errorf("the node in %s is starting, or another command has its home; try again", h.Dir)
	}
	network := *h.Network
	network.Bootstrap = process.Addresses
	host, err := p2p.NewHost(p2p.Config{Network: &network})
	if err != nil {
		return value, err
	}
	defer host.Close()
	reply, err := p2p.Call(ctx, host, ledger.IdentityOf(key), method, ledger.NewGrant(h.Network.Genesis.ID(), key, host.ID()))
	if err != nil {
		return value, fmt.Errorf("the node in %s (process %d) does not answer: %w", h.Dir, process.PID, err)
	}
	return value, json.Unmarshal(reply, &value)
}

func isLoopback(address string) bool {
	return strings.HasPrefix(address, "/ip4/127.") || strings.HasPrefix(address, "/ip6/::1/")
}

// preferLoopback returns the loopback addresses, or all if there is none.
func preferLoopback(addresses []string) []string {
	if !slices.ContainsFunc(addresses, isLoopback) {
		return addresses
	}
	return slices.DeleteFunc(addresses, func(address string) bool { return !isLoopback(address) })
}
