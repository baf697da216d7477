// Package memory is what a home remembers of one network between commands: the newest head, a Record of each volume,
// losses that it has met, and hints that make a put quicker. None of it is needed to recover data.
package memory

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// Memory is what a client remembers of one network between runs. Its zero
// value remembers nothing. Several processes may share it.
type Memory struct {
	dir  string
	disk durable.Disk
}

// A Record is what this home knows of one volume.
type Record struct {
	_    struct{} `cbor:",toarray"`
	Name string
	// Pins keep a peer from showing an older version than this home has seen.
	Version uint64
	Pins    []ledger.Pin
	// Base identifies the contents that this home last stored or restored. Only those may be overwritten.
	Base tree.Hash
	// Pending is a signed update whose fate is not yet known, and PendingBase the Base if it is admitted.
	Pending     ledger.Update
	PendingBase tree.Hash
	// Queued says that the leading time node acknowledged it.
	Queued bool
}

var (
	recordFile    = codec.File[Record]{Kind: "volume-record", Version: 1}
	headFile      = codec.File[ledger.Commitment]{Kind: "seen-head", Version: 1}
	dismissedFile = codec.File[uint64]{Kind: "dismissed-version", Version: 1}
)

// In returns the memory of a network in a home.
func In(dir string, network ledger.CID) Memory {
	return Memory{dir: filepath.Join(dir, fmt.Sprintf("client-%x", network[:8]))}
}

// Prepare makes the memory's folder, and clears away what killed commands left in it.
func (m Memory) Prepare() error {
	defer durable.RemoveStale(m.dir)
	return os.MkdirAll(m.dir, 0o700)
}

// Dir returns the memory's folder, or "".
func (m Memory) Dir() string { return m.dir }

// Path returns the name of one kind of file for a volume.
func (m Memory) Path(alias tree.Hash, kind string) string {
	return filepath.Join(m.dir, alias.String()+"."+kind)
}

// Head returns the newest head seen. A lost one only weakens the next check.
func (m Memory) Head() ledger.Commitment {
	if m.dir == "" {
		return ledger.Commitment{}
	}
	data, _ := text.ReadFile(filepath.Join(m.dir, "head"), 1024)
	head, _ := headFile.Decode(data)
	return head
}

// SawHead ignores a failed write: a full disk must not stop a restore or an audit.
func (m Memory) SawHead(head ledger.Commitment) {
	if m.dir != "" && head.Size > m.Head().Size {
		_ = m.disk.WriteFile(filepath.Join(m.dir, "head"), headFile.Encode(head), 0o600)
	}
}

// SaveConflict keeps two heads that contradict each other, and returns the file's name.
func (m Memory) SaveConflict(conflict *ledger.Conflict) (string, error) {
	path := filepath.Join(m.dir, "conflict")
	return path, m.disk.WriteFile(path, conflict.Encode(), 0o644)
}

// Record returns what is known of a volume.
func (m Memory) Record(alias tree.Hash) (Record, error) {
	if m.dir == "" {
		return Record{}, nil
	}
	path := m.Path(alias, "volume")
	data, err := text.ReadFile(path, p2p.MaxSlotBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return Record{}, nil
	}
	if err != nil {
		return Record{}, err
	}
	r, err := recordFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return r, fault.Inputf("%s: %w", path, err)
	}
	return r, nil // a damaged record is as good as none: the ledger has the volume
}

// lockRecords waits until no other process is changing a record or a loss. The caller closes the lock.
func (m Memory) lockRecords() (*flock.Flock, error) {
	lock := flock.New(filepath.Join(m.dir, "lock"))
	if err := lock.Lock(); err != nil {
		return nil, err
	}
	return lock, nil
}

// Update changes a record, in turn with other processes.
func (m Memory) Update(alias tree.Hash, change func(*Record)) error {
	if m.dir == "" {
		return nil
	}
	lock, err := m.lockRecords()
	if err != nil {
		return err
	}
	defer lock.Close()
	r, err := m.Record(alias)
	if err != nil {
		return err
	}
	before := recordFile.Encode(r)
	change(&r)
	if after := recordFile.Encode(r); string(after) != string(before) {
		return m.disk.WriteFile(m.Path(alias, "volume"), after, 0o600)
	}
	return nil
}

// Dismiss notes that the owner knows that this version of a volume has expired.
func (m Memory) Dismiss(alias tree.Hash, version uint64) error {
	return m.disk.WriteFile(m.Path(alias, "dismissed"), dismissedFile.Encode(version), 0o600)
}

// Dismissed reports whether Dismiss was called for this version.
func (m Memory) Dismissed(alias tree.Hash, version uint64) bool {
	data, _ := text.ReadFile(m.Path(alias, "dismissed"), 1024)
	dismissed, _ := dismissedFile.Decode(data)
	return dismissed == version
}

// Aliases lists the volumes that have a record.
func (m Memory) Aliases() []tree.Hash { return m.aliasesWith("volume") }

// aliasesWith lists the volumes that have a file of one kind.
func (m Memory) aliasesWith(kind string) (aliases []tree.Hash) {
	entries, _ := os.ReadDir(m.dir) // the ledger lists the volumes too
	for _, entry := range entries {
		name, isOfKind := strings.CutSuffix(entry.Name(), "."+kind)
		var alias tree.Hash
		if isOfKind && alias.UnmarshalText([]byte(name)) == nil {
			aliases = append(aliases, alias)
		}
	}
	return aliases
}
