package dealing

import (
	"bytes"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/proofs/tree"
)

// A Loss is what this home has found to be gone for good from a volume.
type Loss struct {
	_ struct{} `cbor:",toarray"`
	// Salt tells the volume from a later one of its name. Version is the newest in which the loss was met.
	Salt    root.Salt
	Version uint64
	FoundMS uint64
	// Blobs could not be downloaded. Unlisted says that more could not, so that reading these proves too little.
	Blobs    []tree.Hash
	Unlisted bool
}

// LossKind is the kind of file, for Path, that holds a Loss.
const LossKind = "loss"

var lossFile = codec.File[Loss]{Kind: "found-loss", Version: 1}

// Found returns when the loss was first met.
func (l Loss) Found() time.Time { return time.UnixMilli(int64(l.FoundMS)).UTC() }

// Loss returns the one that is on record for a volume in force.
func (m Memory) Loss(v *Volume) (loss Loss, found bool) {
	if m.dir == "" || !v.Live() {
		return Loss{}, false
	}
	data, _ := text.ReadFile(m.Path(v.ID.Alias, LossKind), 64<<10) // a missing file does not decode
	loss, err := lossFile.Decode(data)
	if err != nil || loss.Salt != v.Salt {
		return Loss{}, false
	}
	return loss, true
}

// NoteLoss records a loss of a volume in force, or adds to the one on record.
func (m Memory) NoteLoss(v *Volume, now time.Time, add func(*Loss)) error {
	if m.dir == "" || !v.Live() {
		return nil
	}
	lock := flock.New(filepath.Join(m.dir, "lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	loss, found := m.Loss(v)
	before := lossFile.Encode(loss)
	if !found {
		loss = Loss{Salt: v.Salt, FoundMS: uint64(now.UnixMilli())}
	}
	loss.Version = max(loss.Version, v.Version())
	add(&loss)
	after := lossFile.Encode(loss)
	if bytes.Equal(before, after) {
		return nil
	}
	return m.disk.WriteFile(m.Path(v.ID.Alias, LossKind), after, 0o600)
}

// ClearLoss takes a loss off the record, unless another command has added to it since it was read.
func (m Memory) ClearLoss(v *Volume, cleared Loss) error {
	lock := flock.New(filepath.Join(m.dir, "lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	now, found := m.Loss(v)
	if !found || !bytes.Equal(lossFile.Encode(now), lossFile.Encode(cleared)) {
		return nil
	}
	return os.Remove(m.Path(v.ID.Alias, LossKind))
}
