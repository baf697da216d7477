package memory

import (
	"bytes"
	"os"
	"time"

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

const lossKind = "loss"

var lossFile = codec.File[Loss]{Kind: "found-loss", Version: 1}

// Found returns when the loss was first met.
func (l Loss) Found() time.Time { return time.UnixMilli(int64(l.FoundMS)).UTC() }

// Loss returns the one that is on record for the volume with this salt.
func (m Memory) Loss(alias tree.Hash, salt root.Salt) (loss Loss, found bool) {
	if m.dir == "" {
		return Loss{}, false
	}
	data, _ := text.ReadFile(m.Path(alias, lossKind), 64<<10) // a missing file does not decode
	loss, err := lossFile.Decode(data)
	if err != nil || loss.Salt != salt {
		return Loss{}, false
	}
	return loss, true
}

// NoteLoss records a loss of a volume in force, or adds to the one on record.
func (m Memory) NoteLoss(alias tree.Hash, salt root.Salt, version uint64, now time.Time, add func(*Loss)) error {
	if m.dir == "" {
		return nil
	}
	lock, err := m.lockRecords()
	if err != nil {
		return err
	}
	defer lock.Close()
	loss, found := m.Loss(alias, salt)
	before := lossFile.Encode(loss)
	if !found {
		loss = Loss{Salt: salt, FoundMS: uint64(now.UnixMilli())}
	}
	loss.Version = max(loss.Version, version)
	add(&loss)
	after := lossFile.Encode(loss)
	if bytes.Equal(before, after) {
		return nil
	}
	return m.disk.WriteFile(m.Path(alias, lossKind), after, 0o600)
}

// ClearLoss takes a loss off the record, unless another command has added to it since it was read.
func (m Memory) ClearLoss(alias tree.Hash, cleared Loss) error {
	lock, err := m.lockRecords()
	if err != nil {
		return err
	}
	defer lock.Close()
	now, found := m.Loss(alias, cleared.Salt)
	if !found || !bytes.Equal(lossFile.Encode(now), lossFile.Encode(cleared)) {
		return nil
	}
	return os.Remove(m.Path(alias, lossKind))
}
