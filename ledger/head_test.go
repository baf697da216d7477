package ledger_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// trio returns a ledger that has grown to the time nodes time, x and y.
func trio() *sim.Chain {
	c := sim.New(sim.NewGenesis())
	c.Change(false, "time", "x")
	c.Change(false, "time", "x", "y")
	c.Run(1)
	return c
}

func signers(names ...string) (keys []ed25519.PrivateKey) {
	for _, name := range names {
		keys = append(keys, sim.Key(name))
	}
	return keys
}

func TestAHeadIsAnOrdinarySignedNote(t *testing.T) {
	id := sim.ID("time")
	key, _ := note.NewEd25519VerifierKey(id.String(), id[:])
	verifier, err := note.NewVerifier(key)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := note.Open(stored().Head().Tip.Note, note.VerifierList(verifier)); err != nil {
		t.Fatal(err)
	}
}

func TestAHeadNeedsAMajority(t *testing.T) {
	for _, test := range []struct {
		names []string
		valid bool
	}{
		{[]string{"x", "y"}, true},
		{[]string{"time", "x", "y"}, true},
		{[]string{"time"}, false},
		{[]string{"x", "x"}, false},
		{[]string{"x", "stranger"}, false},
		{[]string{"x", "y", "stranger"}, false},
		{[]string{"stranger"}, false},
	} {
		c := trio()
		c.Signers = signers(test.names...)
		tip, _ := c.Tip(t.Context())
		if _, err := c.Genesis.VerifyTip(tip); (err == nil) != test.valid || err != nil && !errors.Is(err, ledger.RuleHead) {
			t.Errorf("signed by %v: %v", test.names, err)
		}
	}
}

func TestEveryBitOfATipCounts(t *testing.T) {
	for _, c := range []*sim.Chain{sim.New(sim.NewGenesis()), trio()} {
		data := codec.Encode(c.Head().Tip)
		for i := range data {
			altered := slices.Clone(data)
			altered[i] ^= 1 << (i % 8)
			if tip, err := codec.Decode[ledger.Tip](altered); err == nil {
				if _, err := c.Genesis.VerifyTip(tip); err == nil {
					t.Fatalf("byte %d of %d can change", i, len(data))
				}
			}
		}
	}
}

func TestBrokenTips(t *testing.T) {
	for name, test := range map[string]struct {
		tip  func(*sim.Chain) ledger.Tip
		rule ledger.Rule
	}{
		"old members hide the roster": {func(c *sim.Chain) ledger.Tip {
			c.Signers = signers("time")
			tip, _ := c.Tip(t.Context())
			tip.Rosters = nil
			return tip
		}, ledger.RuleRoster},
		"another network": {func(*sim.Chain) ledger.Tip {
			g := sim.NewGenesis()
			g.Name = "other"
			return sim.New(g).Head().Tip
		}, ledger.RuleHead},
		"empty with a path": {func(c *sim.Chain) ledger.Tip {
			tip := sim.New(c.Genesis).Head().Tip
			tip.Path = tree.Proof{{}}
			return tip
		}, ledger.RulePath},
		"empty with a root": {func(c *sim.Chain) ledger.Tip {
			at := ledger.Commitment{Root: tree.Hash{1}}
			return ledger.Tip{Note: c.Genesis.Note(at, c.Genesis.Cosign(sim.Key("time"), at))}
		}, ledger.RulePath},
		"misnumbered": {func(c *sim.Chain) ledger.Tip {
			return forgedTip(t, c, func(h *ledger.Header) { h.Number++ })
		}, ledger.RuleOrder},
		"more slots than time": {func(c *sim.Chain) ledger.Tip {
			return forgedTip(t, c, func(h *ledger.Header) { h.TimeMS-- })
		}, ledger.RulePace},
	} {
		t.Run(name, func(t *testing.T) {
			c := trio()
			_, err := c.Genesis.VerifyTip(test.tip(c))
			wantRule(t, err, test.rule)
		})
	}
}

func TestHeadersMustBeAsManyAsAskedFor(t *testing.T) {
	head := trio().Head()
	_, err := head.OpenHeaders([]uint64{head.Size - 1}, nil, head.Tip.Path)
	wantRule(t, err, ledger.RulePath)
}

func forgedTip(t *testing.T, c *sim.Chain, change func(*ledger.Header)) ledger.Tip {
	slot := c.State.Seal(c.Contents())
	change(&slot.Outline.Header)
	c.PushAs(slot, c.State)
	tip, _ := c.Tip(t.Context())
	return tip
}

func TestBrokenRosters(t *testing.T) {
	for name, test := range map[string]struct {
		handover bool
		members  []string
		change   func(*ledger.Roster)
	}{
		"no change":          {false, []string{"time", "x", "y"}, nil},
		"swap":               {false, []string{"time", "x", "z"}, nil},
		"two at once":        {false, []string{"time"}, nil},
		"handover to two":    {true, []string{"p", "q"}, nil},
		"repeated member":    {false, []string{"time", "x", "x"}, nil},
		"wrong predecessor":  {false, []string{"time", "x"}, func(r *ledger.Roster) { r.Previous[0]++ }},
		"stray root":         {false, []string{"time", "x"}, func(r *ledger.Roster) { r.Root[0]++ }},
		"expired":            {false, []string{"time", "x"}, func(r *ledger.Roster) { r.Slot-- }},
		"handover ahead":     {true, []string{"z"}, func(r *ledger.Roster) { r.Slot++ }},
		"handover of a fork": {true, []string{"z"}, func(r *ledger.Roster) { r.Root[0]++ }},
	} {
		t.Run(name, func(t *testing.T) {
			c := trio()
			roster := c.Roster(test.handover, test.members...)
			if test.change != nil {
				if err := c.State.CheckRoster(&roster); err != nil {
					t.Fatal("before the change:", err)
				}
				test.change(&roster)
				roster.Sign(c.Genesis.ID(), sim.Key("admin"))
			}
			wantRule(t, c.State.CheckRoster(&roster), ledger.RuleRoster)
		})
	}
	c := trio()
	roster := c.Roster(true, "z")
	roster.Sign(c.Genesis.ID(), sim.Key("time"))
	wantRule(t, c.State.CheckRoster(&roster), ledger.RuleRoster)
}

func TestRostersAreBounded(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	for range ledger.MaxRosters {
		c.Change(true, "time")
	}
	roster := c.Roster(true, "time")
	wantRule(t, c.State.CheckRoster(&roster), ledger.RuleLimit)
}

func TestAHandoverOutranksALongerOldLedger(t *testing.T) {
	old, successor := trio(), trio()
	old.Run(5)
	successor.Change(true, "z")
	if successor.Head().Compare(old.Head()) <= 0 {
		t.Fatal("the old time nodes' head ranks higher")
	}
}

func TestEveryParameterIsInTheNetworkID(t *testing.T) {
	data := codec.Encode(sim.NewGenesis())
	for i := range data {
		altered := slices.Clone(data)
		altered[i] ^= 1
		if g, err := codec.Decode[ledger.Genesis](altered); err == nil && g.ID() == sim.NewGenesis().ID() {
			t.Fatalf("byte %d is outside the ID", i)
		}
	}
}

func TestImpossibleGenesis(t *testing.T) {
	for name, change := range map[string]func(*ledger.Genesis){
		"newer":          func(g *ledger.Genesis) { g.Format = ledger.NewestFormat + 1 },
		"unnamed":        func(g *ledger.Genesis) { g.Name = "" },
		"far future":     func(g *ledger.Genesis) { g.FoundedMS = 1 << 60 },
		"no period":      func(g *ledger.Genesis) { g.PeriodMS = 0 },
		"long period":    func(g *ledger.Genesis) { g.PeriodMS = 1 << 60 },
		"no challenge":   func(g *ledger.Genesis) { g.Challenged = 0 },
		"long name":      func(g *ledger.Genesis) { g.Name = strings.Repeat("n", ledger.MaxName+1) },
		"not UTF-8":      func(g *ledger.Genesis) { g.Name = "\xff" },
		"all challenged": func(g *ledger.Genesis) { g.Challenged = ledger.MaxChallenged + 1 },
		"no deals":       func(g *ledger.Genesis) { g.Limits.Deals = 0 },
		"no ranges":      func(g *ledger.Genesis) { g.Limits.Ranges = 0 },
		"no records":     func(g *ledger.Genesis) { g.Limits.RecordBytes = 0 },
		"no work":        func(g *ledger.Genesis) { g.WorkLeaves = 0 },
		"no time nodes":  func(g *ledger.Genesis) { g.TimeNodes = nil },
		"many deals":     func(g *ledger.Genesis) { g.Limits.Deals++ },
		"many ranges":    func(g *ledger.Genesis) { g.Limits.Ranges++ },
		"large slots":    func(g *ledger.Genesis) { g.Limits.RecordBytes++ },
	} {
		g := sim.NewGenesis()
		if err := g.Check(); err != nil {
			t.Fatal(err)
		}
		if change(g); g.Check() == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestReceiptFile(t *testing.T) {
	file := stored().Receipt("v").Encode()
	if receipt, err := ledger.ParseReceipt(file); err != nil || len(receipt.Deals) != 2 {
		t.Fatal(receipt, err)
	}
	_, err := ledger.ParseReceipt(bytes.Replace(file, []byte(`"name": "v"`), []byte(`"name": "w"`), 1))
	wantRule(t, err, ledger.RuleReceipt)
}

func TestAReceiptThatAssertsAnythingIsNotBare(t *testing.T) {
	whole := stored().Receipt("v")
	for name, receipt := range map[string]ledger.Receipt{
		"a name": {Name: whole.Name}, "a head": {Head: whole.Head}, "deals": {Deals: whole.Deals}, "a signature": {Signature: whole.Signature},
	} {
		if receipt.Bare() {
			t.Errorf("one with %s needs no signature", name)
		}
	}
}

func TestTheMostTimeNodes(t *testing.T) {
	g := sim.NewGenesis()
	g.TimeNodes = nil
	for count := 1; count <= ledger.MaxTimeNodes+1; count++ {
		g.TimeNodes = append(g.TimeNodes, sim.ID(strings.Repeat("t", count)))
		slices.SortFunc(g.TimeNodes, ledger.Identity.Compare)
		if err := g.Check(); (err == nil) != (count <= ledger.MaxTimeNodes) {
			t.Errorf("%d time nodes: %v", count, err)
		}
	}
}

func TestANewerReceiptOrNetworkFileIsRefusedAsSuch(t *testing.T) {
	c := stored()
	newer := func(file []byte) []byte {
		return bytes.Replace(file, []byte(`"version": 1`), []byte(`"version": 2`), 1)
	}
	_, receipt := ledger.ParseReceipt(newer(c.Receipt("v").Encode()))
	_, network := ledger.ParseNetworkFile(newer(ledger.NetworkFile{Genesis: c.Genesis}.Encode()))
	if !errors.Is(receipt, codec.ErrNewer) || !errors.Is(network, codec.ErrNewer) {
		t.Errorf("the receipt: %v; the network: %v", receipt, network)
	}
}

func TestAGrantServesOnlyItsBearer(t *testing.T) {
	network, owner, bearer := ledger.CID{1}, sim.ID("owner"), sim.ID("bearer")
	grant := ledger.NewGrant(network, sim.Key("owner"), bearer)
	if !grant.Allows(network, bearer, owner) || grant.Allows(network, sim.ID("thief"), owner) ||
		grant.Allows(ledger.CID{2}, bearer, owner) || grant.Allows(network, bearer, sim.ID("other")) {
		t.Fatal("the grant allows the wrong things")
	}
	if grant.Issuer = sim.ID("other"); grant.Allows(network, bearer, owner) {
		t.Fatal("a grant that names another issuer than its signer")
	}
}

// A path that does not fit gives the zero hash, which time nodes could sign as a root.
func TestAZeroRootOpensNothing(t *testing.T) {
	zero := ledger.Commitment{Size: 2}
	if zero.Opens([]uint64{0}, []tree.Hash{{1}}, nil) {
		t.Error("a leaf opens with no path")
	}
	_, err := zero.OpenHeaders([]uint64{0}, []ledger.Header{{}}, nil)
	wantRule(t, err, ledger.RulePath)
}
