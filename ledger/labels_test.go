package ledger

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/proofs/por"
)

func TestLabelsBehaveAsASet(t *testing.T) {
	label := rapid.Custom(func(t *rapid.T) por.Label {
		return por.Label{Extent: por.Extent{rapid.ByteMax(2).Draw(t, "extent")}, Offset: rapid.Uint32Max(12).Draw(t, "offset")}
	})
	seeded.Check(t, 300, func(t *rapid.T) {
		a, b := rapid.SliceOfN(label, 0, 30).Draw(t, "a"), rapid.SliceOfN(label, 0, 30).Draw(t, "b")
		setA, setB := LabelsOf(a...), LabelsOf(b...)
		onlyA := slices.DeleteFunc(slices.Clone(a), func(l por.Label) bool { return slices.Contains(b, l) })
		if got := setA.Minus(setB); !got.Valid() || !slices.Equal(got, LabelsOf(onlyA...)) {
			t.Fatalf("minus: %v", got)
		}
		if got := setA.Union(setB); !got.Valid() || !slices.Equal(got, LabelsOf(slices.Concat(a, b)...)) {
			t.Fatalf("union: %v", got)
		}
		for _, l := range b {
			if setA.Contains(l) != slices.Contains(a, l) {
				t.Fatalf("contains %v", l)
			}
		}
		all := slices.Collect(setA.All())
		var positions []uint64
		for i := range setA.Count() {
			positions = append(positions, i)
		}
		var rejoined []por.Label
		for part := range setA.Split(4) {
			if part.Count() > 4 {
				t.Fatalf("split: %v", part)
			}
			rejoined = slices.AppendSeq(rejoined, part.All())
		}
		if !slices.Equal(setA.At(positions), all) || !slices.Equal(rejoined, all) {
			t.Fatal("At, Split and All disagree")
		}
	})
}

func TestInvalidLabels(t *testing.T) {
	for name, labels := range map[string]Labels{
		"empty range": {{Start: 3, End: 3}},
		"adjacent":    {{End: 3}, {Start: 3, End: 4}},
		"overlapping": {{End: 3}, {Start: 2, End: 4}},
		"descending":  {{Extent: por.Extent{1}, End: 3}, {Start: 5, End: 6}},
	} {
		if labels.Valid() {
			t.Errorf("%s is valid", name)
		}
	}
}
