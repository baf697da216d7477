package audit

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// A share is the truth about one node's part of the volume.
type share struct {
	lost, behind bool
	downUntil    uint64 // the first slot that it answers again
	end          uint64 // of its deal
	missedInARow int
}

// A world keeps the truth about a volume beside the ledger, and never reads it from there.
type world struct {
	*rapid.T
	chain    *sim.Chain
	shares   map[string]*share
	needed   int
	names    int
	amending bool // the next slot upgrades the ledger

	// By slot: whether enough shares were there, and how many periods the slot was late.
	restorable []bool
	late       []int
	gone       bool // some share had missed goneSlots slots in a row by the last slot
	lapsed     bool // some share had no deal in the last slot
}

func (w *world) slot() uint64 { return w.chain.State.Size() }

func (w *world) nodes() []string { return slices.Sorted(maps.Keys(w.shares)) }

func (w *world) answers(s *share) bool {
	return !s.lost && s.downUntil <= w.slot() && s.end >= w.slot()
}

func (w *world) count(good func(*share) bool) (count int) {
	for _, s := range w.shares {
		if good(s) && !s.behind {
			count++
		}
	}
	return count
}

func (w *world) seal(late int, updates ...ledger.Update) {
	var absent []string
	w.gone, w.lapsed = false, false
	for node, s := range w.shares {
		if s.missedInARow++; w.answers(s) {
			s.missedInARow = 0
		} else {
			absent = append(absent, node)
		}
		w.gone, w.lapsed = w.gone || s.missedInARow >= goneSlots, w.lapsed || s.end < w.slot()
	}
	w.restorable, w.late = append(w.restorable, w.count(w.answers) >= w.needed), append(w.late, late)
	contents := w.chain.Contents(absent...)
	contents.Now, contents.Updates = contents.Now.Add(time.Duration(late)*w.chain.Genesis.Period()), updates
	if w.amending {
		contents.Amendments, w.amending = []ledger.Amendment{w.chain.Amendment(uint64(1 + w.names))}, false
	}
	w.chain.Push(w.chain.State.Seal(contents))
}

// update makes a version with these shares. Those named in revised get a new term, and the old ones not among them are closed.
func (w *world) update(next map[string]*share, needed int, revised []string) {
	end, change := w.slot()+uint64(rapid.SampledFrom([]int{12, 30, 500}).Draw(w.T, "term")), holdings{}
	w.chain.Quorum = quorum.Quorum{Nodes: len(next), Needed: needed}
	for node, s := range w.shares {
		if next[node] == nil && s.end >= w.slot() {
			change[node] = nil
		} else if s.end == w.slot() && !slices.Contains(revised, node) {
			return // the ledger refuses an update that counts on a deal in its last slot
		}
	}
	for node, s := range next {
		if slices.Contains(revised, node) {
			change[node] = sim.Extent(fmt.Sprint(node, w.slot()), 1)
		} else if s.behind && s.end > w.slot() {
			w.chain.Quorum.Behind++
		}
	}
	if len(revised) == 0 {
		return
	}
	w.seal(0, w.chain.Update("v", end, change))
	for node, s := range next {
		if old := w.shares[node]; old != nil {
			s.missedInARow = old.missedInARow
		}
		if slices.Contains(revised, node) {
			s.end = end
		}
	}
	w.shares, w.needed = next, needed
}

func (w *world) copyShares() map[string]*share {
	next := map[string]*share{}
	for node, s := range w.shares {
		next[node] = new(*s)
	}
	return next
}

func (w *world) addNode(to map[string]*share) string {
	w.names++
	name := fmt.Sprint("node-", w.names)
	to[name] = &share{}
	return name
}

func (w *world) layOut() {
	layout := rapid.SampledFrom([][2]int{{3, 2}, {3, 2}, {2, 1}, {4, 2}, {1, 1}}).Draw(w.T, "layout")
	next := map[string]*share{}
	for range layout[0] {
		w.addNode(next)
	}
	w.update(next, layout[1], slices.Sorted(maps.Keys(next)))
}

func (w *world) act() {
	s, next := w.shares[rapid.SampledFrom(w.nodes()).Draw(w.T, "node")], w.copyShares()
	up := slices.DeleteFunc(w.nodes(), func(node string) bool { return !w.answers(w.shares[node]) })
	healthy := w.count(w.answers) >= w.needed
	switch event := rapid.SampledFrom([]string{"outage", "outage", "loss", "renew", "renew", "repair", "repair", "put", "layout", "stall"}).Draw(w.T, "event"); {
	case event == "outage":
		s.downUntil = w.slot() + uint64(rapid.SampledFrom([]int{1, 3, 8, 30}).Draw(w.T, "slots"))
	case event == "loss":
		s.lost = true
	case event == "stall":
		w.seal(rapid.SampledFrom([]int{1, 3, 5, 20}).Draw(w.T, "periods"))
	case event == "renew":
		w.update(next, w.needed, slices.DeleteFunc(up, func(node string) bool { return w.shares[node].behind }))
	case event == "layout" && len(up) > 0:
		w.layOut()
	case event == "put" && healthy:
		for node, s := range next {
			s.behind = !slices.Contains(up, node)
		}
		w.update(next, w.needed, up)
	case event == "repair" && healthy:
		for _, node := range w.nodes() {
			if next[node].behind = false; !slices.Contains(up, node) {
				delete(next, node)
				up = append(up, w.addNode(next))
			}
		}
		w.update(next, w.needed, up)
	}
}

// gaps walks the slots one by one, and returns each gap with its length in periods.
func (w *world) gaps() (gaps []ledger.Span, longest int) {
	length := 0
	for slot := uint64(1); slot < w.slot(); slot++ {
		missing, late := 1, w.late[slot]
		if w.restorable[slot] {
			missing = 0
		}
		switch {
		case missing == 0 && late <= stallPeriods:
		case len(gaps) > 0 && gaps[len(gaps)-1].To == slot-1:
			gaps[len(gaps)-1].To, length = slot, length+missing+late
		default:
			gaps, length = append(gaps, ledger.Span{From: slot, To: slot}), missing+late
		}
		longest = max(longest, length)
	}
	return gaps, longest
}

// wantTheSameQuickly compares a sampled report with quick ones: live, of a quick certificate, and of its own.
func (w *world) wantTheSameQuickly(receipt *ledger.Receipt, o Options, sampled *Report) {
	figures := func(r *Report) string {
		all := []any{r.From, r.To, r.Margin, r.LeastMargin, r.Coverage, gapSpans(r), r.LongestGapSeconds}
		for _, d := range r.Deals {
			all = append(all, d.Deal, d.Current, d.Behind, d.Proven, d.Outages)
		}
		return fmt.Sprint(all...)
	}
	o.Quick = true
	g, now := w.chain.Genesis, w.chain.Now()
	live := must.Get(Run(w.Context(), g, receipt, []Peer{w.chain}, now, o))
	for _, quick := range []*Report{live, must.Get(Verify(g, live.Certificate, now, o)), must.Get(Verify(g, sampled.Certificate, now, o))} {
		// Only a live audit judges the open slot.
		if !quick.Quick || live.Verdict != sampled.Verdict || figures(quick) != figures(sampled) {
			w.Fatalf("quick: %s\nsampled: %s", figures(quick), figures(sampled))
		}
	}
}

func TestTheVerdictAgainstAModel(t *testing.T) {
	outcomes := map[string]int{}
	seeded.Check(t, 40, func(rt *rapid.T) {
		g := sim.NewGenesis()
		g.Format = rapid.SampledFrom([]uint64{1, 1, 2}).Draw(rt, "format")
		w := &world{T: rt, chain: sim.New(g)}
		w.layOut()
		receipt, limit := w.chain.Receipt("v"), rapid.SampledFrom([]int{4, 10, 288}).Draw(rt, "max gap")
		for range rapid.IntRange(2, 7).Draw(rt, "events") {
			w.amending, w.chain.Unanchored = rapid.IntRange(0, 3).Draw(rt, "amend") == 3, rapid.IntRange(0, 3).Draw(rt, "anchor") == 3
			w.act()
			for range rapid.SampledFrom([]int{1, 2, 6, 25}).Draw(rt, "slots") {
				w.seal(0)
			}
			o := options(samples(1), noThresholds, maxGap(limit), certified)
			report := must.Get(runAnyFormat(t.Context(), w.chain.Genesis, receipt, []Peer{w.chain}, w.chain.Now(), o))
			gaps, longest := w.gaps()
			outcome := "pass"
			switch last := w.slot() - 1; {
			case !w.restorable[last] || w.count(func(s *share) bool { return s.end > last }) < w.needed:
				outcome = "not restorable"
			case longest > limit:
				outcome = "long gap"
			case w.gone || w.lapsed:
				outcome = "a share is gone"
			case len(gaps) > 0:
				outcome = "pass with gaps"
			case w.count(func(s *share) bool { return s.missedInARow > 0 }) > 0:
				outcome = "pass with a node down"
			}
			outcomes[outcome]++
			if report.Tallied {
				outcomes["tallied"]++
				w.wantTheSameQuickly(receipt, o, report)
			}
			// A certificate that places no stall may only be judged more harshly.
			bare := must.Get(Verify(w.chain.Genesis, withoutHeaders(report.Certificate), w.chain.Now(), o))
			if bare.GapBoundSeconds < float64(300*longest) || bare.LongestGapSeconds > float64(300*longest) || bare.Verdict == Pass && longest > limit {
				rt.Fatalf("the longest gap has %d periods: %+v", longest, bare)
			}
			if (report.Verdict == Pass) != (outcome[:4] == "pass") || !slices.Equal(gapSpans(report), gaps) ||
				report.LongestGapSeconds != float64(300*longest) || report.Continuous() != (len(gaps) == 0) {
				rt.Fatalf("the truth is %q, with gaps %v of up to %d periods: %+v", outcome, gaps, longest, report)
			}
		}
	})
	if t.Log(outcomes); len(outcomes) < 7 {
		t.Errorf("the histories reached only %v", outcomes)
	}
}
