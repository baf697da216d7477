//go:build upgrade

package main

import (
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/view"
	"github.com/storna/storna/testnet"
)

func (u *upgrade) admin() shell { return u.as(testnet.AdminHome).with(u.new) }

func (s shell) with(b edition) shell {
	s.binary = b.binary
	return s
}

// refusesToAmend expects the upgrade to name a node that still runs the release.
func (u *upgrade) refusesToAmend(name string, flags ...string) {
	u.t.Helper()
	code, _, stderr := u.admin().try(append([]string{"admin", "upgrade"}, flags...)...)
	if code != exitInput || !strings.Contains(stderr, u.node(name).Health.Peer.String()) {
		u.t.Fatalf("exit code %d\n%s", code, stderr)
	}
}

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
	since, v := u.goesOn(), u.volumes[0]
	before := u.passing(u.new.shell, v, since, v.name)
	head := asJSON[view.Head](u.admin(), 0, "admin", "upgrade")
	u.put(u.new, u.new)
	if retuned := asJSON[view.Head](u.admin(), 0, "admin", "retune", "--work-leaves", "9"); head.Format != 2 || retuned.WorkLeaves != 9 {
		u.t.Fatalf("%+v\n%+v", head, retuned)
	}
	after := u.passing(u.new.shell, v, u.goesOn(), v.name)
	for _, want := range []audit.Report{before, after} {
		for _, strength := range []string{"--quick", "--samples=5", "--full"} {
			got := anyVerdict(u.new.shell, v.name, strength, "--to", strconv.FormatUint(want.To, 10))
			if !reflect.DeepEqual(figuresOf(got), figuresOf(want)) {
				u.t.Fatalf("%s:\n%+v\n%+v", strength, got, want)
			}
		}
	}
	// The slots that admit the upgrade and begin it.
	first := head.Amendments[0].Slot
	for number := before.To; number <= first+1; number++ {
		slot := asJSON[view.Slot](u.new.shell, 0, "ledger", "show", strconv.FormatUint(number, 10))
		if (len(slot.Amendments) > 0 || number >= first) && slices.ContainsFunc(slot.Entries, func(e view.Entry) bool { return !e.Proven && !e.Recorded }) {
			u.t.Errorf("a node missed slot %d, and format 2 began in %d", number, first)
		}
	}
	for _, v := range u.volumes {
		u.certify(u.new, v)
		for _, c := range v.certificates {
			u.verify(u.new, v, c)
		}
		u.verify(u.old, v, v.certificates[len(v.certificates)-1])
	}
	if _, _, stderr := u.old.visitor().try(append([]string{"audit", v.source + ".receipt"}, u.visiting(v)...)...); !strings.Contains(stderr, "install a newer stornad") {
		u.t.Fatal("the release says", stderr)
	}
	if status := must.Get(u.net.Status(u.t.Context())); slices.ContainsFunc(status.Nodes, func(n testnet.NodeStatus) bool { return n.Health.Format != 2 }) {
		u.t.Fatalf("%+v", status)
	}
}
