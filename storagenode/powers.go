package storagenode

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

const (
	powersCost   = por.PowersSize + 4096
	cachedPowers = 32
)

var powersFile = codec.File[[]byte]{Kind: "powers", Version: 1}

// A powersStore holds the checked powers of each owner's key.
type powersStore struct {
	dir   string
	disk  durable.Disk
	cache *lru.Cache[string, *por.Powers]
}

func newPowersStore(dir string, disk durable.Disk) *powersStore {
	cache, _ := lru.New[string, *por.Powers](cachedPowers) // fails only for a size of 0
	return &powersStore{dir, disk, cache}
}

func powersName(key []byte) string { return tree.Hash(digest.Sum("powers", key)).String() }

func (p *powersStore) path(key []byte) string { return filepath.Join(p.dir, powersName(key)) }

func (p *powersStore) get(key []byte) (*por.Powers, error) {
	if powers, ok := p.cache.Get(powersName(key)); ok {
		return powers, nil
	}
	return p.read(key)
}

func (p *powersStore) read(key []byte) (*por.Powers, error) {
	data, _ := text.ReadFile(p.path(key), powersCost)
	raw, _ := powersFile.Decode(data)
	powers, err := por.ParsePowers(raw)
	if err != nil {
		return nil, errors.New("the powers of the owner's key are missing or damaged; the owner's next put or repair sends them")
	}
	p.cache.Add(powersName(key), powers)
	return powers, nil
}

// hasAll reports whether the store has the powers of each key that a deal is proved with.
func (p *powersStore) hasAll(deal *ledger.Deal) bool {
	for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
		if !hasPowers(shelf) {
			continue
		}
		if _, err := p.get(shelf.Key); err != nil {
			return false
		}
	}
	return true
}

// renew reports whether a key's powers are whole on disk, and keeps them from the next sweep.
func (p *powersStore) renew(key []byte) bool {
	if _, err := p.read(key); err != nil {
		return false
	}
	if err := os.Chtimes(p.path(key), time.Time{}, time.Now()); err != nil {
		return false
	}
	return p.disk.SyncDir(p.dir) == nil
}

func (p *powersStore) put(key, raw []byte) error {
	return p.disk.WriteFile(p.path(key), powersFile.Encode(raw), 0o600)
}

// sweep removes the powers of other keys that have gone unused for idle, and counts them.
func (p *powersStore) sweep(keys map[string]bool, idle time.Duration) (removed uint64) {
	needed := map[string]bool{}
	for key := range keys {
		needed[powersName([]byte(key))] = true
	}
	entries, _ := os.ReadDir(p.dir) // what cannot be listed is left as it is
	for _, entry := range entries {
		if needed[entry.Name()] {
			continue
		}
		info, err := entry.Info()
		if err != nil || time.Since(info.ModTime()) <= idle {
			continue
		}
		if err := os.Remove(filepath.Join(p.dir, entry.Name())); err == nil {
			p.cache.Remove(entry.Name())
			removed++
		}
	}
	return removed
}
