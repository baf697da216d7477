//go:build upgrade

package main

import (
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/view"
	"github.com/storna/storna/testnet"
)

// figuresOf leaves out of a report what depends on how it was checked.
func figuresOf(r audit.Report) []any {
	all := []any{r.From, r.To, r.Coverage, r.Margin, r.LeastMargin, r.Needed, r.Cautious}
	for _, d := range r.Deals {
		all = append(all, d.Deal, d.Current, d.Slots, d.Proven, len(d.Outages))
	}
	return all
}

// amend upgrades the ledger that the release founded, and retunes it.
func (u *upgrade) amend() {
	u.step("the ledger is upgraded and retuned")
	u.wantFormat(1)
	admin, v := u.as(testnet.AdminHome), u.volumes[0]
	code, _, stderr := u.new.try("audit", v.name)
	if code != exitInput || !strings.Contains(stderr, "stornad admin upgrade") {
		u.t.Fatalf("an audit under format 1 gives exit code %d: %s", code, stderr)
	}
	before := u.goesOn()
	head := asJSON[view.Head](admin, 0, "admin", "upgrade")
	u.put(u.new)
	retuned := asJSON[view.Head](admin, 0, "admin", "retune", "--work-leaves", "9")
	if head.Format != 2 || retuned.WorkLeaves != 9 {
		u.t.Fatalf("%+v\n%+v", head, retuned)
	}
	after := u.goesOn()
	u.wantFormat(2)
	u.wantNoMissAround(before, head.Amendments[0].Slot)
	u.wantAuditsToAgree(v, before)
	u.wantAuditsToAgree(v, after)
}

// wantAuditsToAgree checks that audits of every strength give the same figures up to a slot.
func (u *upgrade) wantAuditsToAgree(v *stored, slot uint64) {
	u.t.Helper()
	to := strconv.FormatUint(slot, 10)
	want := anyVerdict(u.new.shell, v.name, "--full", "--to", to)
	for _, strength := range []string{"--quick", "--samples=5"} {
		got := anyVerdict(u.new.shell, v.name, strength, "--to", to)
		if !reflect.DeepEqual(figuresOf(got), figuresOf(want)) {
			u.t.Fatalf("%s:\n%+v\n%+v", strength, got, want)
		}
	}
}

// wantNoMissAround checks the slot after from that admits the upgrade, and the two that begin it at first.
func (u *upgrade) wantNoMissAround(from, first uint64) {
	u.t.Helper()
	missed := func(e view.Entry) bool { return !e.Proven && !e.Recorded }
	for number := from; number <= first+1; number++ {
		slot := asJSON[view.Slot](u.new.shell, 0, "ledger", "show", strconv.FormatUint(number, 10))
		concerned := len(slot.Amendments) > 0 || number >= first
		if concerned && slices.ContainsFunc(slot.Entries, missed) {
			u.t.Errorf("a node missed slot %d, and format 2 began in %d", number, first)
		}
	}
}
