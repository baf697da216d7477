package history

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/manifest"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// legacyBlobs shows a volume of format 1 as blobs. Its folders are built in memory, and the name of a file's piece says where that lies.
type legacyBlobs struct {
	store *stripe.Store
	pages map[snapshot.ID][]byte
}

const (
	legacyPiece = 1 << 20
	placeSize   = 12
)

func pieceAt(place stripe.Place) snapshot.Piece {
	where := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, place.Address), place.Length)
	id := digest.Sum("released-piece", where)
	copy(id[len(id)-placeSize:], where)
	return snapshot.Piece{ID: id, Size: uint64(place.Length)}
}

func (b *legacyBlobs) place(id snapshot.ID) stripe.Place {
	where := id[len(id)-placeSize:]
	return stripe.Place{Address: binary.BigEndian.Uint64(where), Length: binary.BigEndian.Uint32(where[8:])}
}

func (b *legacyBlobs) Add(_ context.Context, _ bool, data []byte) (snapshot.ID, error) {
	id := sha256.Sum256(data)
	b.pages[id] = slices.Clone(data)
	return id, nil
}

func (b *legacyBlobs) begin(ctx context.Context, id snapshot.ID, bulk bool) func() ([]byte, error) {
	page, isPage := b.pages[id]
	var err error
	if !isPage {
		var wait func() ([]byte, error)
		if wait, err = b.store.Begin(ctx, b.place(id), bulk); err == nil {
			return wait
		}
	}
	return func() ([]byte, error) { return page, err }
}

func (b *legacyBlobs) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	return b.begin(ctx, id, false)()
}

func (b *legacyBlobs) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	return b.begin(ctx, id, true)
}

func readManifest(ctx context.Context, v Version) (m *manifest.Manifest, above []stripe.Stripe, err error) {
	stripes := []stripe.Stripe(v.Root.Top.Copies)
	for level := v.Root.Legacy.Levels; level > 0; level-- {
		if size := manifest.Length(stripes); size > manifest.MaxBytes {
			return nil, nil, fault.Inputf("the volume's manifest has %d bytes, over the limit of %d", size, manifest.MaxBytes)
		}
		parts := make([][]byte, len(stripes))
		reading, ctx := errgroup.WithContext(ctx)
		reading.SetLimit(8)
		for i := range stripes {
			reading.Go(func() error {
				pieces, err := v.Fetcher.Fetch(ctx, &stripes[i], func() {})
				parts[i] = slices.Concat(pieces...)
				return err
			})
		}
		if err := reading.Wait(); err != nil {
			return nil, nil, err
		}
		if above = append(above, stripes...); level > 1 {
			stripes, err = manifest.DecodeStripes(slices.Concat(parts...), v.Code)
		} else {
			m, err = manifest.Decode(slices.Concat(parts...), v.Root.Entries, v.Code)
		}
		if err != nil {
			return nil, nil, ledger.RuleEncoding.Errorf("the volume's manifest is invalid: %w", err)
		}
	}
	return m, above, nil
}

func openLegacy(ctx context.Context, v Version) (*History, error) {
	m, above, err := readManifest(ctx, v)
	if err != nil {
		return nil, err
	}
	blobs := &legacyBlobs{store: stripe.Listed(v.Code, v.Fetcher, m.Stripes, above), pages: map[snapshot.ID][]byte{}}
	w := snapshot.NewWriter(blobs, stripe.Key{})
	build, number, offset := newBuilder(w), 0, uint32(0)
	for _, e := range m.Entries {
		entry := snapshot.Entry{Name: e.Name, Kind: snapshot.Kind(e.Kind), Mode: e.Mode, Seconds: e.Seconds, Nanos: e.Nanos, Target: e.Target}
		if entry.Kind == snapshot.File {
			file := w.File(ctx)
			for left := e.Size; left > 0 && err == nil; {
				length := uint32(min(left, legacyPiece, uint64(m.Stripes[number].Length-offset)))
				err = file.Piece(pieceAt(stripe.Place{Address: uint64(number)*uint64(v.Code.Capacity()) + uint64(offset), Length: length}))
				if left, offset = left-uint64(length), offset+length; offset == m.Stripes[number].Length {
					number, offset = number+1, 0
				}
			}
			err = cmp.Or(err, file.Finish(&entry))
		}
		if err = cmp.Or(err, build.add(ctx, int(e.Depth), entry)); err != nil {
			return nil, err
		}
	}
	top, err := build.finish()
	only := snapshot.Snapshot{Nanos: uint64(v.Admitted.UnixNano()), Root: top}
	return &History{Store: blobs.store, Blobs: blobs, Catalog: snapshot.Catalog{Policy: snapshot.DefaultPolicy, Snapshots: []snapshot.Snapshot{only}}}, err
}

// Convert stores a tree of format 1 again through w. It leaves out the withheld files,
// and those that are gone for good, of which it tells lost.
func Convert(ctx context.Context, from *snapshot.Reader, top *snapshot.Entry, w *snapshot.Writer, withheld []string, lost func(path string)) (snapshot.Entry, error) {
	stream, build := from.Stream(ctx, top), newBuilder(w)
	defer stream.Close()
	for {
		node, err := stream.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a dropped connection, not the end
			return build.finish()
		}
		if err == nil && slices.Contains(withheld, node.Path) {
			continue
		}
		if err == nil && node.Entry.Kind == snapshot.File {
			file := w.File(ctx)
			if err = stream.Copy(file, file.Hole); err == nil {
				err = file.Finish(&node.Entry)
			}
		}
		switch {
		case bloblog.IsGone(err) && node.Depth > 0:
			lost(node.Path)
			continue
		case err == nil:
			err = build.add(ctx, node.Depth, node.Entry)
		}
		if err != nil {
			return snapshot.Entry{}, err
		}
	}
}
