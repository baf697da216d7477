package chronicle

import (
	"errors"
	"iter"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
)

// A vastSource makes up a history too long to build: each kind of series repeats one row, in slots 0 to rows-1.
type vastSource struct {
	Source
	rows    uint64
	row     map[byte][]byte
	outages int
	read    int // bytes of rows
	dated   int // headers
}

func (s *vastSource) Floor(series Series, number uint64) (uint64, []byte) {
	return min(number, s.rows-1), s.row[series.Kind]
}

func (s *vastSource) From(series Series, first uint64) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for number, row := first, s.row[series.Kind]; number < s.rows && row != nil && yield(number, row); number++ {
			s.read += len(row)
		}
	}
}

func (s *vastSource) Header(uint64) ledger.Header {
	s.dated++
	return ledger.Header{}
}

func (s *vastSource) Revision(slot, _ uint64) ledger.Revision {
	labels := ledger.LabelChange{Full: true, Add: ledger.Labels{{End: 1}}}
	return ledger.Revision{Terms: ledger.Terms{Number: slot, Version: ledger.Version{Number: slot + 1}, End: 99, Labels: labels}}
}

func (s *vastSource) Missed(ledger.DealID, ledger.Span) []ledger.Span {
	runs := make([]ledger.Span, s.outages)
	for i := range runs {
		runs[i] = ledger.Span{From: uint64(2*i + 1), To: uint64(2*i + 1)}
	}
	return runs
}

func (*vastSource) Damaged(error) {}

func TestASummaryIsRefusedBeforeItOutgrowsAReply(t *testing.T) {
	const size, large = 1 << 30, 1 << 20
	deals := func(count int, life ledger.Span) []byte {
		state := ledger.VolumeState{Version: 1, Deals: make([]ledger.Holding, count)}
		state.Deals[0].Life = life
		return codec.Encode(versionRow{State: state})
	}
	over, long := uint64(2*ledger.MaxClaimBytes/large), ledger.Span{From: 1, To: size}
	change, key := codec.Encode(ledger.Change{Pointer: make([]byte, large)}), codec.Encode(ledger.KeyChange{Key: make([]byte, large)})
	for name, test := range map[string]struct {
		source vastSource
		want   error
	}{
		"some of each":     {vastSource{rows: 2, outages: 2, row: map[byte][]byte{versionRows: deals(1, long), changeRows: change, keyRows: key}}, nil},
		"the most deals":   {vastSource{rows: 1, row: map[byte][]byte{versionRows: deals(ledger.MaxClaimDeals, long)}}, nil},
		"too many deals":   {vastSource{rows: 1, row: map[byte][]byte{versionRows: deals(ledger.MaxClaimDeals+1, long)}}, errSummarySize},
		"too many changes": {vastSource{rows: over, row: map[byte][]byte{changeRows: change}}, errSummarySize},
		"too many keys":    {vastSource{rows: over, row: map[byte][]byte{versionRows: deals(1, ledger.Span{}), keyRows: key}}, errSummarySize},
		"too many outages": {vastSource{rows: 1, outages: ledger.MaxClaimBytes/outageBytes + 1, row: map[byte][]byte{versionRows: deals(1, long)}}, errSummarySize},
	} {
		source := &test.source
		_, err := Chronicle{Source: source}.summary(Inquiry{Span: long}, size, 0)
		if !errors.Is(err, test.want) || source.read > ledger.MaxClaimBytes || source.dated > 5 {
			t.Errorf("%s: read %d bytes and %d headers: %v", name, source.read, source.dated, err)
		}
	}
}

func TestATrailBreaksOffOnceItHasCostEnough(t *testing.T) {
	c := Chronicle{Source: &vastSource{rows: 9, row: map[byte][]byte{revisionRows: codec.Encode(revisionRow{Full: true})}}}
	// Each revision costs one, and one more for its range.
	for work, want := range map[int]int{1: 1, 4: 2, 5: 3, trailWork: 4} {
		if trail := must.Get(c.trail(Inquiry{Slots: []uint64{1, 3, 5, 7}}, 10, work)); len(trail.Steps) != want {
			t.Errorf("with work for %d: %d steps, want %d", work, len(trail.Steps), want)
		}
	}
}
