package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// The file has format 2 once its ledger is amended or tallied, which older builds cannot read.
const firstFormat, format = 1, 2

// The buckets. Numbers in keys are eight big-endian bytes.
const (
	metaBucket      = "meta"
	headersBucket   = "headers"   // slot → Header
	nodesBucket     = "nodes"     // last leaf, level → hash in the ledger's tree
	workBucket      = "work"      // slot → poet.Proof
	entriesBucket   = "entries"   // slot → table of Entry
	recordsBucket   = "records"   // slot → table of Revision, then Roster, then Amendment; absent if empty
	rostersBucket   = "rosters"   // slot → Roster
	revisionsBucket = "revisions" // deal, number → place
	missedBucket    = "missed"    // deal, first slot → last slot of a run of missed ones
	inForceBucket   = "in-force"  // deal → true
	volumesBucket   = "volumes"   // owner, alias → version
	dealsBucket     = "deals"     // owner, alias, deal → true
	cidsBucket      = "cids"      // CID of a header or a record → slot
	standingsBucket = "standings" // storage node → archive.Standing
	chronicleBucket = "chronicle" // series, number → a row of package chronicle
)

var buckets = []string{
	metaBucket, headersBucket, nodesBucket, workBucket, entriesBucket, recordsBucket, rostersBucket,
	revisionsBucket, missedBucket, inForceBucket, volumesBucket, dealsBucket, cidsBucket, standingsBucket, chronicleBucket,
}

var (
	formatKey    = []byte("format")
	networkKey   = []byte("network")
	headKey      = []byte("head")
	firstFullKey = []byte("first-full")
	// amendmentsKey lists the slots that admitted one.
	amendmentsKey = []byte("amendments")
	// chronicledKey is the first slot whose records may not be in the chronicle.
	chronicledKey = []byte("chronicled")
	present       = codec.Encode(true)
)

// A place locates a revision among the records of a slot.
type place struct {
	_     struct{} `cbor:",toarray"`
	Slot  uint64
	Index uint64
	Full  bool
}

func slotKey(slot uint64) []byte { return digest.Uint64(slot) }

func dealKey(deal ledger.DealID, n uint64) []byte { return binary.BigEndian.AppendUint64(deal[:], n) }

func volumeKey(volume ledger.VolumeID) []byte { return slices.Concat(volume.Owner[:], volume.Alias[:]) }

// nodeKey orders nodes as they are completed, so that writes only append.
func nodeKey(node tree.Node) []byte {
	return append(slotKey((node.Index+1)<<node.Level-1), byte(node.Level))
}

// A txn is a transaction that remembers its first error. After one, reads
// return zero values and the result is thrown away.
type txn struct {
	tx  *bolt.Tx
	err error
	// comparing turns each write into a check that it has been made.
	comparing bool
}

func (t *txn) fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

func (t *txn) damaged(what string, err error) {
	if err != nil {
		t.fail(fmt.Errorf("%w: %s: %w", ErrDamaged, what, err))
	}
}

func (t *txn) bucket(name string) *bolt.Bucket {
	bucket := t.tx.Bucket([]byte(name))
	switch name {
	case headersBucket, nodesBucket, workBucket, entriesBucket, recordsBucket:
		bucket.FillPercent = 1 // these only grow at the end
	}
	return bucket
}

func (t *txn) get(bucket string, key []byte) []byte { return t.bucket(bucket).Get(key) }

func (t *txn) put(bucket string, key, value []byte) {
	if t.comparing {
		t.compare(bucket, key, value)
		return
	}
	t.fail(t.bucket(bucket).Put(key, value))
}

func (t *txn) delete(bucket string, key []byte) {
	if !t.comparing {
		t.fail(t.bucket(bucket).Delete(key))
	}
}

// counter returns a number of the meta bucket, which starts as 0.
func (t *txn) counter(key []byte) uint64 {
	if raw := t.get(metaBucket, key); raw != nil {
		return decode[uint64](t, string(key), raw)
	}
	return 0
}

func (t *txn) firstFull() uint64 { return t.counter(firstFullKey) }

// scan yields the keys that start with prefix, from the key from on, without the prefix.
func (t *txn) scan(bucket string, prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		cursor := t.bucket(bucket).Cursor()
		for key, value := cursor.Seek(slices.Concat(prefix, from)); key != nil && t.err == nil; key, value = cursor.Next() {
			rest, ok := bytes.CutPrefix(key, prefix)
			if !ok || !yield(rest, value) {
				return
			}
		}
	}
}

// floor returns the last row under a prefix that is numbered n or less. Its value is nil if there is none.
func (t *txn) floor(bucket string, prefix []byte, n uint64) (uint64, []byte) {
	cursor, target := t.bucket(bucket).Cursor(), slices.Concat(prefix, slotKey(n))
	key, value := cursor.Seek(target)
	if key == nil {
		key, value = cursor.Last()
	} else if !bytes.Equal(key, target) {
		key, value = cursor.Prev()
	}
	if !bytes.HasPrefix(key, prefix) {
		return 0, nil
	}
	return binary.BigEndian.Uint64(key[len(prefix):]), value
}

func decode[T any](t *txn, what string, data []byte) T {
	value, err := codec.Decode[T](data)
	t.damaged(what, err)
	return value
}

func load[T any](t *txn, bucket string, key []byte) T {
	return decode[T](t, bucket, t.get(bucket, key))
}

func (t *txn) header(slot uint64) ledger.Header {
	return load[ledger.Header](t, headersBucket, slotKey(slot))
}

func (t *txn) node(node tree.Node) (tree.Hash, error) {
	return load[tree.Hash](t, nodesBucket, nodeKey(node)), t.err
}

func (t *txn) frontier(size uint64) tree.Frontier {
	frontier, err := tree.LoadFrontier(size, t.node)
	t.fail(err)
	return frontier
}

func (t *txn) prove(size uint64, indexes []uint64, lookup tree.Lookup) tree.Proof {
	proof, err := tree.Prove(size, indexes, lookup)
	t.fail(err)
	return proof
}
