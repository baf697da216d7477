// Package store keeps a checked ledger on disk and serves evidence from it. Open returns it as an
// archive.Store, whose types are declared apart so that a client links no database.
//
// A slot is durable when Append returns. Each append is one bbolt
// transaction, so after a crash the store holds a prefix of the ledger, and
// its head never covers a slot that it lacks.
package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

var (
	// ErrDamaged reports stored bytes that are not what was written.
	ErrDamaged = errors.New("the ledger file is damaged")
	// ErrDiverged reports a slot or a head from another history.
	ErrDiverged = errors.New("it contradicts the ledger that this node holds")
)

// A database is an archive.Backend in a bbolt file.
type database struct {
	genesis *ledger.Genesis
	db      *bolt.DB
	file    *os.File // db's own
	disk    durable.Disk
	view    latest.Value[archive.View]
	writing sync.Mutex // held from reading the view until its successor is set
}

// Open opens the store at path, and creates it if there is none.
func Open(path string, genesis *ledger.Genesis) (*archive.Store, error) {
	d, err := open(path, genesis, durable.Disk{})
	if err != nil {
		return nil, err
	}
	return &archive.Store{Backend: d}, nil
}

func open(path string, genesis *ledger.Genesis, disk durable.Disk) (*database, error) {
	// A link to a disk that is not mounted is no reason to start anew.
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path, genesis, disk); err != nil {
			return nil, fmt.Errorf("create the ledger: %w", err)
		}
	}
	s := &database{genesis: genesis, disk: disk}
	err := s.openFile(path)
	if err == nil {
		if err = s.load(); err != nil {
			err = errors.Join(err, s.db.Close())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return s, nil
}

func (s *database) tryOpen(path string) error {
	s.file = nil
	options := &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType, OpenFile: func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
		s.file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
		return s.file, err
	}}
	err := guarded(func() (err error) {
		s.db, err = bolt.Open(path, 0o600, options)
		return err
	})
	if err != nil && s.file != nil {
		abandon(s.file) // bbolt leaves it locked if it panics
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return errors.New("another process has it open")
	}
	return err
}

// create builds the file aside, since bbolt cannot open one whose creation a power cut interrupted.
func create(path string, genesis *ledger.Genesis, disk durable.Disk) error {
	temp := durable.TempName(path)
	defer os.Remove(temp)
	db, err := bolt.Open(temp, 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		for _, name := range buckets {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		t := &txn{tx: tx}
		t.put(metaBucket, formatKey, codec.Encode(min(genesis.Format, format)))
		t.put(metaBucket, networkKey, codec.Encode(genesis.ID()))
		return t.err
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return err
	}
	return disk.Rename(temp, path)
}

func (s *database) Close() error { return s.db.Close() }

func (s *database) Genesis() *ledger.Genesis { return s.genesis }

func (s *database) View() archive.View { return s.view.Get() }

func (s *database) Await(ctx context.Context, ready func(archive.View) bool) (archive.View, error) {
	return s.view.Await(ctx, ready)
}

func (s *database) read(use func(*txn)) error { return s.transact(s.db.View, use) }

func (s *database) commit(change func(*txn)) error {
	return s.disk.Do("commit", func() error { return s.transact(s.db.Update, change) })
}

// write commits a change and then shows next, which the change may complete. The caller holds s.writing.
func (s *database) write(next *archive.View, change func(*txn)) error {
	if err := s.commit(change); err != nil {
		// A commit that reports failure may still have landed.
		return fmt.Errorf("write the ledger: %w", errors.Join(err, s.reload()))
	}
	s.view.Set(*next)
	return nil
}
