package transfer

import (
	"errors"
	"testing"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

func TestColumnsOnOneNodeAreShuffledApart(t *testing.T) {
	stripes := make([]*stripe.Stripe, 32)
	for i := range stripes {
		stripes[i] = &stripe.Stripe{}
	}
	NewLabeller(make([]ledger.Identity, 6)).Label(0, stripes)
	var labels []por.Label
	aligned := 0
	for _, s := range stripes {
		for column := range 6 {
			labels = append(labels, s.Label(column))
		}
		if s.Offsets[0] == s.Offsets[1] {
			aligned++
		}
	}
	if set := ledger.LabelsOf(labels...); set.Count() != 6*32 || len(set) != 6 || aligned > 16 {
		t.Fatalf("%d labels in %d ranges, %d aligned", set.Count(), len(set), aligned)
	}
}

func TestOtherBytesAreNeverSentUnderAnOldLabel(t *testing.T) {
	u := &Uploader{target: Target{Code: must.Get(stripe.NewCode(stripe.Key{}, 1, 0)), Keys: keyring.NewOwner(stripe.Key{}, ledger.CID{}, ledger.Identity{}).NewKeys(ledger.VolumeID{}, ledger.SchemePublic, 1)}}
	s := &stripe.Stripe{Length: 3, Offsets: []uint32{0}}
	if err := u.seal(&job{stripe: s, pieces: [][]byte{[]byte("old")}}); err != nil {
		t.Fatal(err)
	}
	for contents, want := range map[string]error{"old": nil, "new": stripe.ErrMismatch} {
		if err := u.seal(&job{stripe: s, pieces: [][]byte{[]byte(contents)}, columns: []int{0}}); !errors.Is(err, want) {
			t.Errorf("%s: %v", contents, err)
		}
	}
}
