package lookup

import (
	"slices"
	"testing"

	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

func TestAReplacementTakesOnlyTheColumnsOfTheDealThatClosed(t *testing.T) {
	a, b, c, thief := ledger.Identity{1}, ledger.Identity{2}, ledger.Identity{3}, ledger.Identity{4}
	top := stripe.Stripe{Offsets: []uint32{0}}
	v := LockedVersion{Volume: &Volume{Root: &root.Root{Placing: root.Placing{Holders: []ledger.Identity{a, b, c}, Top: stripe.Top{Copies: stripe.Copies{top}}}}}}
	everything := ledger.LabelChange{Full: true, Add: ledger.LabelsOf(top.Label(0), top.Label(1), top.Label(2))}
	v.follow(ledger.Update{{Terms: ledger.Terms{Provider: b, Number: 5}}, {Terms: ledger.Terms{Provider: thief, End: 99, Labels: everything}}})
	if !slices.Equal(v.Root.Holders, []ledger.Identity{a, thief, c}) {
		t.Error(v.Root.Holders)
	}
}
