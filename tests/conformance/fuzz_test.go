package conformance

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// fuzzRecord holds a record's decoder to re-encoding identically, and its checker to never panicking.
func fuzzRecord[T any](f *testing.F, seed T, use func(T)) {
	f.Add(codec.Encode(seed))
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := codec.Decode[T](data); err == nil {
			if use(value); !bytes.Equal(codec.Encode(value), data) {
				t.Fatal("it encodes differently")
			}
		}
	})
}

// small has format 1. Package ledger fuzzes the slots and tips of format 2.
func small() *sim.Chain {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 99, map[string]ledger.Labels{"a": sim.Extent("a", 2)}))
	c.Change(false, "time", "second")
	return c
}

func FuzzSlot(f *testing.F) {
	c := small()
	contents := c.Contents()
	contents.Updates, contents.Rosters = []ledger.Update{c.Update("v", 99, map[string]ledger.Labels{"a": sim.Extent("b", 1)})}, []ledger.Roster{c.Roster(true, "x")}
	fuzzRecord(f, *c.State.Seal(contents), func(slot ledger.Slot) {
		slot.Commit() // or nearly every change would stop at the first check
		_, _ = c.State.Next(&slot.Outline)
		_ = c.State.CheckProofs(&slot, nil)
	})
}

func FuzzTip(f *testing.F) {
	c := small()
	fuzzRecord(f, c.Head().Tip, func(tip ledger.Tip) { _, _ = c.Genesis.VerifyTip(tip) })
}

func FuzzGenesis(f *testing.F) {
	fuzzRecord(f, *sim.NewGenesis(), func(g ledger.Genesis) {
		if g.Check() == nil {
			g.Slots(g.Patience())
		}
	})
}

func fuzzText[T any](f *testing.F, fixture string, parse func([]byte) (T, error), encode func(T) []byte) {
	seed, err := os.ReadFile(filepath.Join(fixtures, fixture))
	if _, parseErr := parse(seed); err != nil || parseErr != nil {
		f.Fatal(err, parseErr)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := parse(data); err == nil {
			if again, err := parse(encode(value)); err != nil || !bytes.Equal(encode(again), encode(value)) {
				t.Fatal("it does not survive encoding:", err)
			}
		}
	})
}

func FuzzReceipt(f *testing.F) {
	fuzzText(f, "photos.receipt", ledger.ParseReceipt, (*ledger.Receipt).Encode)
}

func FuzzShare(f *testing.F) { fuzzText(f, "net/docs.share", client.ParseShare, client.Share.Encode) }

func FuzzSecret(f *testing.F) {
	fuzzText(f, "net/owner/owner.key", client.ParseSecret, client.Secret.Encode)
}

func FuzzDuration(f *testing.F) {
	f.Add("1d 12.5h")
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := units.ParseDuration(text); err == nil {
			if again, err := units.ParseDuration(units.Duration(d)); err != nil || (again-d).Abs() > d/10+1e6 {
				t.Fatalf("%v reads back as %v (%v)", d, again, err)
			}
		}
	})
}
