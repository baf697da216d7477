package conformance

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

var create = flag.Bool("create", false, "write the fixtures that are missing; a released one is never written again")

const fixtures = "../../testdata/format-1"

func golden(t *testing.T, name string, data []byte) {
	t.Helper()
	path := filepath.Join(fixtures, name)
	want, err := os.ReadFile(path)
	if os.IsNotExist(err) && *create {
		want, err = data, os.WriteFile(path, data, 0o644)
	}
	if err != nil || !bytes.Equal(data, want) {
		t.Errorf("%s is no longer what this code makes (%v); a format has changed", name, err)
	}
}

// history has a delta, outages, a replaced deal, a stall and a change of time nodes. It is deterministic.
func history() (*sim.Chain, *ledger.Receipt) {
	type holdings = map[string]ledger.Labels
	c := sim.New(sim.NewFormat1Genesis())
	labels := sim.Extent("1", 70).Union(sim.Extent("2", 2)).Union(sim.Extent("3", 1))
	c.Admit(c.Update("photos", 999, holdings{"a": labels, "b": sim.Extent("b", 2)}), c.Update("other", 999, holdings{"a": sim.Extent("o", 1)}))
	c.Run(2)
	receipt := c.Receipt("photos")
	c.Run(10)
	c.Run(2, "a")
	c.Admit(c.Update("photos", 999, holdings{"a": labels.Union(sim.Extent("4", 3))}))
	c.Change(false, "time", "second")
	c.Run(40, "b")
	c.Admit(c.Update("photos", 999, holdings{"b": nil, "c": sim.Extent("b", 2)}))
	late := c.Contents()
	late.Now = late.Now.Add(3 * c.Genesis.Period())
	c.Push(c.State.Seal(late))
	c.Run(120)
	return c, receipt
}

func TestFormatsMatchTheirVectors(t *testing.T) {
	c, receipt := history()
	g := c.Genesis
	golden(t, "network.json", (&p2p.Network{Genesis: g, Bootstrap: []string{}}).Encode())
	golden(t, "photos.receipt", receipt.Encode())
	for name, samples := range map[string]uint32{"whole": audit.DefaultSamples, "part": 5} {
		options := audit.DefaultOptions()
		options.Samples = samples
		file := must.Get(os.ReadFile(filepath.Join(fixtures, name+".cert")))
		report, err := audit.Verify(g, file, c.Now(), options)
		if err != nil {
			t.Fatal(err)
		}
		type dealFigures struct {
			Deal          ledger.DealID
			Current       bool
			Slots, Proven uint64
			LowerBound    string
		}
		figures := struct {
			Verdict  audit.Verdict
			From, To uint64
			Coverage string
			Deals    []dealFigures
		}{Verdict: report.Verdict, From: report.From, To: report.To, Coverage: fmt.Sprintf("%.6f", report.Coverage)}
		for _, d := range report.Deals {
			figures.Deals = append(figures.Deals, dealFigures{d.Deal, d.Current, d.Slots, d.Proven, fmt.Sprintf("%.6f", d.LowerBound)})
		}
		golden(t, name+".figures.json", text.EncodeJSON(figures))
	}
	golden(t, "vectors.json", text.EncodeJSON(vectors(c)))
}

// A certificate of format 2 adds headers, here for a handover and a stall.
func TestADatedCertificateKeepsItsVerdict(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("photos", 999, map[string]ledger.Labels{"a": sim.Extent("a", 1)}))
	c.Run(30)
	c.Change(true, "successor")
	c.Run(30)
	c.Stall(12)
	c.Run(30)
	file := must.Get(os.ReadFile(filepath.Join(fixtures, "../format-2/dated.cert")))
	report := must.Get(audit.Verify(c.Genesis, file, c.Now(), audit.Options{Samples: 2}))
	if !bytes.HasPrefix(file, []byte("stornad certificate 2\n")) || report.Verdict != audit.Pass || len(report.Gaps) != 1 || report.LongestGapSeconds != 3600 {
		t.Errorf("%+v", report)
	}
}

func TestAQuorumMatchesItsVector(t *testing.T) {
	pointer := must.Get(hex.DecodeString("01000102030405060708090a0b0c0d0e0fa0a1a2a3a4a5ff85a6715024"))
	if q, stated := quorum.Read(pointer, 7); !stated || q != (quorum.Quorum{Nodes: 6, Needed: 4}) {
		t.Error(q, stated)
	}
}

func vectors(c *sim.Chain) map[string]string {
	g, slot := c.Genesis, &c.Slots[1]
	revision := c.Slots[0].Outline.Updates[0][0]
	stream := digest.NewStream("example", []byte("abc"))
	first, label := stream.Next(), sim.Extent("1", 9).At([]uint64{7})[0]
	tag, _ := sim.TagKey().Tag(label, []byte("a chunk that is longer than one sector"))
	seed := digest.Sum("simulated-tags")
	secrets := digest.NewStream("tag-key", seed[:])
	scalar := func() string {
		high, low := secrets.Next(), secrets.Next()
		return new(fr.Element).SetBytes(append(high[:], low[:]...)).Text(16)
	}
	key := sim.TagKey().Public().Bytes()
	return map[string]string{
		`stream("example", "abc"): next`:                 hex.EncodeToString(first[:]),
		`stream("example", "abc"): then below(1000)`:     fmt.Sprint(stream.Below(1000)),
		`stream("example", "abc"): then distinct(3, 10)`: fmt.Sprint(stream.Distinct(3, 10)),
		"enc(Genesis)":              hex.EncodeToString(codec.Encode(g)),
		"seed of slot 0":            g.Seed(0, tree.Root(nil)).String(),
		"enc(Slot) of slot 0":       hex.EncodeToString(codec.Encode(&c.Slots[0])),
		"enc(Slot) of slot 1":       hex.EncodeToString(codec.Encode(slot)),
		"its first revision's deal": revision.Terms.Deal(g.ID()).String(),
		"its first revision's cid":  revision.CID().String(),
		"enc(Tip)":                  hex.EncodeToString(codec.Encode(c.Head().Tip)),
		"the tip's note":            string(c.Head().Tip.Note),
		"α":                         scalar(),
		"β":                         scalar(),
		"verification key":          hex.EncodeToString(key),
		"label":                     label.String(),
		`its tag on "a chunk that is longer than one sector"`: hex.EncodeToString(tag[:]),
	}
}
