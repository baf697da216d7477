package snapshot

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
)

// catalogVersion is the first value in a catalog. One of version 1 has no such value, and begins with its policy.
const catalogVersion uint64 = 2

// Limits on a catalog.
const (
	MaxCatalog   = 32 << 20 // bytes in its encoding
	MaxSnapshots = 1 << 18  // since the smallest take ten times more memory than bytes
)

// A Snapshot is a volume's tree at one time.
type Snapshot struct {
	_       struct{} `cbor:",toarray"`
	Nanos   uint64   // Unix time
	Root    Entry
	Source  []byte // what was put
	Damaged bool   // some of its blobs are lost
	// Partial says that its put could not read some paths, and went on without them.
	Partial bool `codec:"later"`
	// Omissions is empty, or one file that records what its put left out.
	Omissions []Entry `codec:"later"`
}

type plainSnapshot Snapshot

// MarshalCBOR leaves off the later fields that are zero.
func (s Snapshot) MarshalCBOR() ([]byte, error) { return codec.Trim(plainSnapshot(s)) }

// UnmarshalCBOR reads what MarshalCBOR returned.
func (s *Snapshot) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainSnapshot)(s)) }

// ID returns the snapshot's 16 hexadecimal digits. They cover its time, tree and source, which never change.
func (s *Snapshot) ID() string {
	sum := sha256.Sum256(codec.Encode(Snapshot{Nanos: s.Nanos, Root: s.Root, Source: s.Source}))
	return hex.EncodeToString(sum[:8])
}

// Roots returns the entries whose blobs the snapshot needs.
func (s *Snapshot) Roots() []Entry { return append([]Entry{s.Root}, s.Omissions...) }

func (s *Snapshot) check() error {
	if len(s.Omissions) > 1 || len(s.Omissions) == 1 && s.Omissions[0].Kind != File {
		return errors.New("a snapshot's omissions are not one file")
	}
	for _, root := range s.Roots() {
		if err := root.Check(); err != nil {
			return err
		}
	}
	return nil
}

// Time returns when the snapshot was made.
func (s *Snapshot) Time() time.Time { return time.Unix(0, int64(s.Nanos)) }

// A Catalog is a volume's snapshots, oldest first, and the policy that thins them.
type Catalog struct {
	Policy    Policy
	Snapshots []Snapshot
}

// Encode returns the catalog's bytes.
func (c *Catalog) Encode() ([]byte, error) {
	if err := c.Policy.checkRange(); err != nil {
		return nil, err
	}
	data := append(codec.Encode(catalogVersion), codec.Encode(c.Policy.wire())...)
	for i := range c.Snapshots {
		if err := c.Snapshots[i].check(); err != nil {
			return nil, err
		}
		if data = append(data, codec.Encode(&c.Snapshots[i])...); len(data) > MaxCatalog || i == MaxSnapshots {
			return nil, fmt.Errorf("%d snapshots are more than a volume can list; forget some", len(c.Snapshots))
		}
	}
	return data, nil
}

// DecodeCatalog reads what Encode returned.
func DecodeCatalog(data []byte) (*Catalog, error) {
	version, rest, err := codec.DecodeFirst[uint64](data)
	isVersion1 := err != nil
	if isVersion1 {
		rest = data
	} else if err := codec.CheckVersion("list of snapshots", version, catalogVersion); err != nil {
		return nil, err
	}
	c, err := decodeCatalog(rest)
	if err != nil {
		return nil, malformed("in its catalog, %w", err)
	}
	if isVersion1 && c.Policy == version1Default {
		c.Policy = DefaultPolicy
	}
	return c, nil
}

func decodeCatalog(data []byte) (*Catalog, error) {
	wire, data, err := codec.DecodeFirst[wirePolicy](data)
	if err != nil {
		return nil, err
	}
	c := &Catalog{}
	if c.Policy, err = wire.policy(); err != nil {
		return nil, err
	}
	for len(data) > 0 {
		if len(c.Snapshots) == MaxSnapshots {
			return nil, errors.New("there are too many snapshots")
		}
		var s Snapshot
		if s, data, err = codec.DecodeFirst[Snapshot](data); err == nil {
			err = s.check()
		}
		if err != nil {
			return nil, err
		}
		c.Snapshots = append(c.Snapshots, s)
	}
	return c, nil
}
