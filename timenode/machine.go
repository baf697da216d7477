package timenode

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/store"
)

// A machine is raft's view of the ledger store. Each log entry is a slot. A
// snapshot is only the ledger's size: the slots themselves come by ordinary sync.
type machine struct {
	ctx  context.Context
	node *Node
	// floor is the size at the last snapshot restored, which the store must reach before this node leads.
	floor atomic.Uint64
}

var snapshotFile = codec.File[uint64]{Kind: "raft-snapshot", Version: 1}

// Apply returns nil or an error. Every member refuses an invalid slot alike.
// A valid one is never skipped: a disk error holds the log up until it passes.
func (m *machine) Apply(entry *raft.Log) any {
	slot, err := codec.Decode[ledger.Slot](entry.Data)
	if err != nil {
		return err
	}
	n, number := m.node, slot.Outline.Header.Number
	if _, err := n.store.Await(m.ctx, func(v archive.View) bool { return v.State.Size() >= number }); err != nil {
		return err
	}
	for {
		err := n.store.Append(archive.Batch{Slots: []ledger.Slot{slot}, Verified: n.intake.verified(number)})
		if n.report(err); err == nil {
			return nil
		}
		if errors.As(err, new(ledger.Rule)) || errors.Is(err, store.ErrDiverged) || !latest.Sleep(m.ctx, time.Second) {
			return err
		}
	}
}

// Snapshot covers signed slots only, since peers serve no others.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	view := m.node.store.View()
	if m.ctx.Err() != nil || view.Signed() < max(view.State.Size(), m.floor.Load()) {
		return nil, raft.ErrNothingNewToSnapshot
	}
	return snapshot(view.Signed()), nil
}

// Restore implements raft.FSM.
func (m *machine) Restore(source io.ReadCloser) error {
	data, err := io.ReadAll(io.LimitReader(source, 256))
	if err != nil {
		return err
	}
	size, err := snapshotFile.Decode(data)
	m.floor.Store(size)
	return err
}

type snapshot uint64

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if _, err := sink.Write(snapshotFile.Encode(uint64(s))); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
