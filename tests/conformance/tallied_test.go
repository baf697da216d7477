package conformance

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

const verdicts = "../format-2/verdicts"

type shares = map[string]ledger.Labels

// put gives each of these nodes one more extent, and leaves the others as they are.
func put(c *sim.Chain, end uint64, nodes ...string) {
	next := shares{}
	for _, node := range nodes {
		if next[node] = sim.Extent(fmt.Sprint(node, c.State.Size()), 2); c.Deal("photos", node) != nil {
			old := c.Deal("photos", node).Labels
			next[node] = next[node].Union(old[len(old)/3:])
		}
	}
	c.Admit(c.Update("photos", end, next))
}

// stories each continue a ledger on which a, b and c hold a volume that needs two of them.
var stories = map[string]func(c *sim.Chain){
	"flawless": func(c *sim.Chain) { c.Run(12) },
	"busy": func(c *sim.Chain) {
		c.Run(2, "a")
		for range 6 {
			put(c, 999, "a", "b", "c")
			c.Run(2)
		}
		c.Run(2, "a", "b")
		c.Admit(c.Update("photos", 999, shares{"b": nil, "d": sim.Extent("d", 1)}))
		c.Run(3)
		c.Amend(7)
		c.Run(4, "c")
		put(c, 999, "a", "c", "d")
		c.Stall(5)
		c.Change(true, "successor")
		c.Run(30)
	},
	"behind": func(c *sim.Chain) {
		c.Quorum.Behind = 1
		put(c, 999, "a", "b")
		c.Run(3)
		c.Run(4, "a")
		c.Run(30)
	},
	"lost":       func(c *sim.Chain) { c.Run(60); c.Run(1, "a", "b") },
	"gone":       func(c *sim.Chain) { c.Run(4); c.Run(24, "c") },
	"long-stall": func(c *sim.Chain) { c.Run(9); c.Stall(300); c.Run(9) },
	"lapsed": func(c *sim.Chain) {
		put(c, c.State.Size()+5, "a", "b", "c")
		put(c, 999, "a", "b")
		c.Run(6)
		put(c, 999, "a", "b")
		c.Run(3)
	},
	"removed": func(c *sim.Chain) {
		c.Run(4)
		c.Admit(c.Update("photos", 0, shares{"a": nil, "b": nil, "c": nil}))
		c.Run(2)
	},
	"cautious": func(c *sim.Chain) {
		c.Quorum = quorum.Quorum{}
		put(c, 999, "a", "b", "c")
		c.Run(3)
		c.Run(2, "b")
		c.Run(40)
	},
	// The owner's put misses c. A keeper catches it up, replaces a and then b, which leaves, and renews.
	"kept": func(c *sim.Chain) {
		a, b, missed := c.Deal("photos", "a").Labels, c.Deal("photos", "b").Labels, sim.Extent("missed", 2)
		custody := ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 5000, Grace: 3, RepairKey: make([]byte, 80)}}}
		for node, labels := range []ledger.Labels{a, b, missed} {
			custody.Shares = append(custody.Shares, ledger.Share{Provider: sim.ID("abc"[node : node+1]), Index: ledger.Index{Labels: labels}.Digest()})
		}
		c.Quorum.Behind = 1
		c.Admit(c.Entrust(c.Update("photos", 999, shares{"a": a, "b": b}), custody))
		c.Run(2)
		c.Admit(c.Kept("keeper", "photos", 999, shares{"c": missed}))
		c.Run(3, "a")
		c.Admit(c.Kept("keeper", "photos", 999, shares{"a": nil, "d": a}))
		leaving := c.Kept("keeper", "photos", 5000, shares{"b": nil, "c": missed, "d": a, "e": b})
		for i := range leaving {
			if t := &leaving[i].Terms; t.Closes() {
				t.Cause = ledger.Cause{Notice: ledger.GiveNotice(c.Genesis.ID(), t.Previous, sim.Key("b"))}
			}
		}
		c.Sign(leaving)
		c.Admit(leaving)
		c.Run(9)
	},
	"unanchored": func(c *sim.Chain) {
		c.Unanchored = true
		put(c, 999, "a", "b", "c")
		c.Run(8)
	},
}

// begin stores the volume on a ledger of format 1, of format 2, or that is upgraded after an outage and a move.
func begin(kind string) (*sim.Chain, *ledger.Receipt) {
	g := sim.NewFormat1Genesis()
	if kind == "new" {
		g = sim.NewGenesis()
	}
	c := sim.New(g)
	c.Quorum = quorum.Quorum{Nodes: 3, Needed: 2}
	c.Admit(c.Update("other", 999, shares{"a": sim.Extent("o", 1)}), c.Update("third", 999, shares{"b": sim.Extent("t", 1)}))
	put(c, 999, "a", "b", "old")
	receipt := c.Receipt("photos")
	c.Run(20)
	c.Run(2, "old")
	c.Admit(c.Update("photos", 999, shares{"old": nil, "c": sim.Extent("c", 1)}))
	c.Run(20)
	if c.Run(1, "b"); kind == "upgraded" {
		c.Amend(g.WorkLeaves, "b")
	}
	return c, receipt
}

type gapFigures struct {
	From, To uint64
	Seconds  float64
}

type verdictFigures struct {
	Verdict                            audit.Verdict
	From, To                           uint64
	Coverage                           string
	Nodes                              int
	Needed                             *int
	Margin, LeastMargin                int
	Gaps                               []gapFigures
	LongestGapSeconds, GapBoundSeconds float64
	Deals                              []verdictDeal
}

type verdictDeal struct {
	Deal            ledger.DealID
	Current, Behind bool
	Slots, Proven   uint64
	LowerBound      string
}

func figuresOf(r *audit.Report) verdictFigures {
	f := verdictFigures{r.Verdict, r.From, r.To, fmt.Sprintf("%.6f", r.Coverage), r.Nodes, r.Needed, r.Margin, r.LeastMargin, []gapFigures{}, r.LongestGapSeconds, r.GapBoundSeconds, nil}
	for _, gap := range r.Gaps {
		f.Gaps = append(f.Gaps, gapFigures{gap.From, gap.To, gap.Seconds})
	}
	for _, d := range r.Deals {
		f.Deals = append(f.Deals, verdictDeal{d.Deal, d.Current, d.Behind, d.Slots, d.Proven, fmt.Sprintf("%.6f", d.LowerBound)})
	}
	return f
}

// pin holds a stored certificate to the stored figures, and a fresh one too unless the ledger has format 1.
// Their bytes are not compared, since deflating may give others in another Go.
func pin(t *testing.T, name string, c *sim.Chain, receipt *ledger.Receipt, options audit.Options) {
	wantFigures := func(file []byte) {
		report := must.Get(audit.Verify(c.Genesis, file, c.Now(), options))
		golden(t, filepath.Join(verdicts, name+".json"), text.EncodeJSON(figuresOf(report)))
	}
	path := filepath.Join(fixtures, verdicts, name+".cert")
	if c.Head().Tallied() {
		options.Certify = true
		fresh := must.Get(audit.Run(t.Context(), c.Genesis, receipt, []audit.Peer{c}, c.Now(), options)).Certificate
		wantFigures(fresh)
		if _, err := os.Stat(path); os.IsNotExist(err) && *create {
			check(t, os.WriteFile(path, fresh, 0o644))
		}
	}
	wantFigures(must.Get(os.ReadFile(path)))
}

func TestCertificatesOfEachFormatKeepTheirVerdicts(t *testing.T) {
	for kind, names := range map[string][]string{
		"first":    {"behind", "lapsed", "cautious", "long-stall"},
		"upgraded": {"flawless", "busy"},
		"new":      {"busy", "behind", "lost", "gone", "long-stall", "lapsed", "removed", "cautious", "unanchored", "kept"},
	} {
		for _, name := range names {
			t.Run(kind+"-"+name, func(t *testing.T) {
				t.Parallel()
				c, receipt := begin(kind)
				stories[name](c)
				sampled, quick := audit.DefaultOptions(), audit.DefaultOptions()
				sampled.Samples, quick.Quick = 3, true
				if kind == "first" || name == "busy" || name == "unanchored" || name == "flawless" || name == "kept" {
					pin(t, kind+"-"+name+"-sampled", c, receipt, sampled)
				}
				if kind != "first" {
					pin(t, kind+"-"+name+"-quick", c, receipt, quick)
				}
				if kind == "upgraded" && name == "busy" {
					quick.From, quick.To, sampled.From, sampled.To = audit.AtSlot(23), audit.AtSlot(30), audit.AtSlot(48), audit.AtSlot(76)
					pin(t, "upgraded-early-quick", c, receipt, quick)
					pin(t, "upgraded-late-sampled", c, receipt, sampled)
				}
			})
		}
	}
}

func TestFormat2MatchesItsVectors(t *testing.T) {
	founded, _ := begin("new")
	golden(t, "../format-2/network.json", (&p2p.Network{Genesis: founded.Genesis, Bootstrap: []string{}}).Encode())
	c, _ := begin("upgraded")
	upgrade := c.State.Size()
	put(c, 999, "a", "b", "c")
	state, deal := c.State.Volume(sim.Volume("photos")).State, c.Deal("photos", "b")
	encoded := hex.EncodeToString
	golden(t, "../format-2/vectors.json", text.EncodeJSON(map[string]string{
		"enc(Slot) of the slot that admits the amendment": encoded(codec.Encode(&c.Slots[upgrade-1])),
		"enc(Slot) of the first slot of format 2":         encoded(codec.Encode(&c.Slots[upgrade])),
		"enc(Tip)":                       encoded(codec.Encode(c.Head().Tip)),
		"enc(VolumeID)":                  encoded(codec.Encode(sim.Volume("photos"))),
		"its key":                        sim.Volume("photos").Key().String(),
		"enc(State) of that volume":      encoded(codec.Encode(state)),
		"its digest":                     state.Digest().String(),
		"a deal":                         deal.ID.String(),
		"its first tally":                ledger.FirstTally(deal.ID).Hash.String(),
		"that tally after a turn [7, 9]": ledger.FirstTally(deal.ID).After(ledger.Turn{Slot: 7, TimeMS: 9}).Hash.String(),
		"enc([Range]) of the deal":       encoded(codec.Encode(deal.Labels)),
		"the digest of that index":       deal.Index().Digest().String(),
	}))
}
