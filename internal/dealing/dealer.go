// Package dealing has a volume's next version signed by its storage nodes and admitted to the ledger.
//
// A caller claims the volume with Dealer.Change, describes the next version in a Draft, and hands that to Dealer.Commit.
// A Signer is all that differs between an owner's dealer and a keeper's.
package dealing

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
)

var (
	// ErrConflict reports that another update of the volume got in first.
	ErrConflict = errors.New("another home has changed the volume")
	// ErrPending reports a call that ended after it had signed an update, which can still be admitted.
	ErrPending = errors.New("the update can still take effect")
)

// A Dealer changes volumes for an owner or a keeper. It is safe for concurrent use.
type Dealer struct {
	*lookup.Ledger
	Signer
	// Progress follows each transfer. total is 0 if it is unknown.
	Progress func(done, total uint64)
}

// New returns the dealer of the keeper that config names, or else of its owner. progress may be nil.
func New(config lookup.Config, progress func(done, total uint64)) *Dealer {
	d := &Dealer{Ledger: &lookup.Ledger{Config: config}, Progress: progress}
	if progress == nil {
		d.Progress = func(_, _ uint64) {}
	}
	if config.Keeper != nil {
		d.Signer = keeperSigner{d.Ledger}
	} else {
		d.Signer = ownerSigner{d.Ledger}
	}
	return d
}

// Transfer begins one for a volume.
func (d *Dealer) Transfer(v *lookup.Volume) *transfer.Transfer { return transfer.New(d.Ledger, v) }

// Counter returns what adds bytes to the progress of a transfer.
func (d *Dealer) Counter(total uint64) func(bytes uint64) {
	var done atomic.Uint64
	return func(bytes uint64) { d.Progress(done.Add(bytes), total) }
}

// Warn is Notify for a message that is complete.
func (d *Dealer) Warn(message string) { d.Notify("%s", message) }

// A CountingWriter tells a Counter of what is written through it.
type CountingWriter struct {
	io.Writer
	Count func(bytes uint64)
}

func (w CountingWriter) Write(data []byte) (int, error) {
	written, err := w.Writer.Write(data)
	w.Count(uint64(written))
	return written, err
}
