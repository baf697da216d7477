package node

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
)

func exported(t testing.TB, chain *sim.Chain, head *ledger.Head) []byte {
	own, err := store.Open(filepath.Join(t.TempDir(), LedgerFile), chain.Genesis)
	if err != nil {
		t.Fatal(err)
	}
	l, _ := newLedger(&p2p.Network{Genesis: chain.Genesis}, "", own)
	defer l.Close()
	l.Head = &ledger.Head{Commitment: chain.State.Commitment(), Tip: head.Tip}
	var file bytes.Buffer
	if err := errors.Join(own.Append(archive.Batch{Slots: chain.Slots, Head: chain.Head()}), l.Export(t.Context(), &file)); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestImportTakesOnlyTheSignedHistory(t *testing.T) {
	signed, other := sim.New(sim.NewGenesis()), sim.New(sim.NewGenesis())
	signed.Run(2)
	other.Admit(other.Update("v", 9, map[string]ledger.Labels{"a": sim.Extent("a", 1)}))
	other.Run(1)
	setup, _ := Prepare(t.TempDir(), nil)
	home, _ := setup.Join(&p2p.Network{Genesis: signed.Genesis}, Config{})
	for _, test := range []struct {
		file []byte
		want error
	}{
		{exported(t, other, signed.Head()), ledger.RulePath},
		{exported(t, signed, signed.Head()), nil},
		{exported(t, other, other.Head()), ledger.RuleHistory},
	} {
		path := filepath.Join(t.TempDir(), "ledger.car")
		if err := os.WriteFile(path, test.file, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := home.Import(t.Context(), path); !errors.Is(err, test.want) {
			t.Errorf("got %v, want %v", err, test.want)
		}
	}
}

func FuzzCAR(f *testing.F) {
	chain := sim.New(sim.NewGenesis())
	chain.Run(2)
	f.Add(exported(f, chain, chain.Head()))
	f.Fuzz(func(t *testing.T, file []byte) {
		slots := 0
		if head, err := readCAR(chain.Genesis, bytes.NewReader(file), func(ledger.Slot) error { slots++; return nil }); err == nil && (head.Root != chain.Head().Root || slots != 2) {
			t.Fatal("it read another ledger")
		}
	})
}
