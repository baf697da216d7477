package ledger

import (
	"encoding/binary"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// An Index is a deal's live chunks: label ranges or, under SchemeSegmented, a table. It is immutable.
type Index struct {
	Labels Labels
	Table  segment.Table
}

// Index returns the deal's live chunks.
func (d *Deal) Index() Index { return Index{d.Labels, d.Table} }

// Digest commits to the index.
func (x Index) Digest() tree.Hash {
	raw := append(make([]byte, 0, 8+24*len(x.Labels)), digest.Uint64(uint64(len(x.Labels)))...)
	for _, r := range x.Labels {
		raw = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(raw, r.Extent[:]...), r.Start), r.End)
	}
	return digest.Sum("index", raw, x.Table.Bytes())
}

// Apply returns the index after a revision of that scheme has changed it.
func (x Index) Apply(scheme SchemeID, change LabelChange) (next Index, err error) {
	if change.Full {
		x = Index{}
	}
	switch segmented := scheme == SchemeSegmented; {
	case segmented && len(change.Add)+len(change.Drop) > 0, !segmented && len(change.Table) > 0:
		err = RuleLabels.Errorf("a deal has a table of segments or label ranges, as its scheme says")
	case segmented:
		next.Table, err = spliced(x.Table, change.Table)
	case !change.Add.Valid() || !change.Drop.Valid():
		err = RuleLabels.Errorf("label ranges must ascend, and be neither empty nor adjacent")
	case len(change.Drop.Minus(x.Labels)) > 0 || slices.ContainsFunc(change.Add, x.Labels.Overlaps):
		err = RuleLabels.Errorf("the revision drops a label that is not live, or adds one that is")
	default:
		next.Labels = x.Labels.Minus(change.Drop).Union(change.Add)
	}
	return next, err
}

// Splices returns what turns the index's table into that of next.
func (x Index) Splices(next Index) []Splice { return splices(x.Table, next.Table) }
