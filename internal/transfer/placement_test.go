package transfer

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

func offering(free ...uint64) (candidates []Candidate) {
	for i, bytes := range free {
		candidates = append(candidates, Candidate{id: ledger.Identity{byte(i)}, free: bytes})
	}
	return candidates
}

func TestPlacement(t *testing.T) {
	const gb = 1 << 30
	ample := func(n int) []Candidate { return offering(slices.Repeat([]uint64{9 * gb}, n)...) }
	for _, test := range []struct {
		candidates []Candidate
		asked      Layout
		sharing    bool
		want       string
	}{
		{ample(1), Layout{}, false, "4+2 on 1, survives 0"},
		{ample(2), Layout{}, false, "1+1 on 2, survives 1"},
		{ample(3), Layout{}, false, "2+1 on 3, survives 1"},
		{ample(5), Layout{}, false, "2+2 on 4, survives 2"},
		{ample(9), Layout{}, false, "4+2 on 6, survives 2"},
		{ample(1), Layout{4, 2}, false, "4+2 on 1, survives 0"},
		{ample(3), Layout{4, 2}, true, "4+2 on 3, survives 1"},
		{ample(3), Layout{4, 2}, false, "needs 6 storage nodes"},
		{offering(9*gb, 1, 9*gb, 9*gb), Layout{}, false, "2+1 on 3, survives 1"},
		{offering(9*gb, 1, 9*gb), Layout{2, 1}, false, "too few storage nodes have room"},
	} {
		layout, holders, err := Place(test.candidates, gb, test.asked, test.sharing)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%v on %d, survives %d", layout, len(root.NodesOf(holders)), (&root.Root{Placing: root.Placing{Data: uint8(layout.Data), Holders: holders}}).Survives())
		}
		if !strings.Contains(got, test.want) {
			t.Errorf("%d nodes, asking %v: %s, want %s", len(test.candidates), test.asked, got, test.want)
		}
	}
}
