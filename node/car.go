package node

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"

	"github.com/ipfs/go-cid"
	car "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// An exported ledger is a CARv1 file: this root, the genesis, then each slot in order.
type carRoot struct {
	_       struct{} `cbor:",toarray"`
	Format  uint64
	Genesis ledger.CID
	Tip     ledger.Tip
}

const carFormat = 1

func blockID(block []byte) cid.Cid { return ledger.CID(sha256.Sum256(block)).IPLD() }

// Export writes the whole ledger as a CAR file, checking every slot on the way.
func (l *Ledger) Export(ctx context.Context, out io.Writer) error {
	root, buffered := codec.Encode(carRoot{Format: carFormat, Genesis: l.Genesis.ID(), Tip: l.Head.Tip}), bufio.NewWriter(out)
	file, err := storage.NewWritable(buffered, []cid.Cid{blockID(root)}, car.WriteAsCarV1(true))
	if err != nil {
		return err
	}
	put := func(block []byte) error { return file.Put(ctx, blockID(block).KeyString(), block) }
	if err := errors.Join(put(root), put(codec.Encode(l.Genesis))); err != nil {
		return err
	}
	if err := l.Replay(ctx, func(slot *ledger.Slot) error { return put(codec.Encode(slot)) }); err != nil {
		return err
	}
	return errors.Join(file.Finalize(), buffered.Flush())
}

// Import adds an exported ledger to the home's, checking every slot, and
// returns the file's head. The home's node must not be running.
func (h *Home) Import(ctx context.Context, path string) (*ledger.Head, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, text.PathError(path, err)
	}
	defer file.Close()
	// A first pass shows that the slots are the signed ones, before any is stored.
	var leaves []tree.Hash
	head, err := readCAR(h.Network.Genesis, file, func(slot ledger.Slot) error {
		leaves = append(leaves, slot.Outline.Header.Leaf())
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	if tree.Root(leaves) != head.Root {
		return nil, ledger.RulePath.Errorf("the slots in %s are not those under its head", path)
	}
	unlock, err := h.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	to, err := h.openStore()
	if err != nil {
		return nil, err
	}
	defer to.Close()
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return nil, fault.Inputf("%s is read twice, so it must be a plain file", path)
	}
	err = importSlots(ctx, to, file, leaves, head)
	if errors.Is(err, store.ErrDiverged) {
		err = ledger.RuleHistory.Errorf("%w", err)
	}
	return head, err
}

func importSlots(ctx context.Context, to *archive.Store, file io.Reader, leaves []tree.Hash, head *ledger.Head) error {
	var batch []ledger.Slot
	entries := 0
	_, err := readCAR(to.Genesis(), file, func(slot ledger.Slot) error {
		if len(leaves) == 0 || slot.Outline.Header.Leaf() != leaves[0] {
			return errors.New("the file changed while it was read")
		}
		leaves, batch, entries = leaves[1:], append(batch, slot), entries+len(slot.Entries)+1
		if entries < 256 {
			return ctx.Err()
		}
		defer func() { batch, entries = nil, 0 }()
		return to.Append(archive.Batch{Slots: batch})
	})
	if err != nil {
		return err
	}
	return to.Append(archive.Batch{Slots: batch, Head: head})
}

// readCAR verifies a file's head, and passes visit as many slots as that counts.
func readCAR(g *ledger.Genesis, file io.Reader, visit func(ledger.Slot) error) (*ledger.Head, error) {
	malformed := func(err error) error {
		return ledger.RuleEncoding.Errorf("the file is not a whole exported ledger: %w", err)
	}
	blocks, err := car.NewBlockReader(bufio.NewReader(file), car.MaxAllowedSectionSize(p2p.MaxSlotBytes), car.MaxAllowedHeaderSize(1024))
	if err != nil {
		return nil, malformed(err)
	}
	root, err := nextBlock[carRoot](blocks)
	if err != nil {
		return nil, malformed(err)
	}
	if err := errors.Join(codec.CheckVersion("exported ledger", root.Format, carFormat), g.CheckNetwork(root.Genesis)); err != nil {
		return nil, fault.Input(err)
	}
	head, err := g.VerifyTip(root.Tip)
	if err != nil {
		return nil, err
	}
	if _, err := nextBlock[ledger.Genesis](blocks); err != nil {
		return nil, malformed(err)
	}
	for range head.Size {
		slot, err := nextBlock[ledger.Slot](blocks)
		if err != nil {
			return nil, malformed(err)
		}
		if err := visit(slot); err != nil {
			return nil, err
		}
	}
	return head, nil
}

func nextBlock[T any](blocks *car.BlockReader) (value T, err error) {
	block, err := blocks.Next()
	if err != nil {
		return value, err
	}
	return codec.Decode[T](block.RawData())
}
