package main

import (
	"fmt"
	"slices"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/node/health"
)

// volumeAlerts returns what needs the owner's attention. It says nothing of keepers unless they were asked.
func volumeAlerts(volumes []client.VolumeInfo, keepersAsked bool) []health.Alert {
	var alerts alertList
	for i := range volumes {
		v := &volumes[i]
		switch {
		case v.State == client.Unreadable:
			alerts.add("volume-unreadable", fmt.Sprintf("%q cannot be read: %s.", v.Name, v.Problem), unreadableRemedy(v))
		case v.State == client.Expired || !v.KeptUntil.IsZero():
			alerts.addExpired(v)
		default:
			alerts.addUnrestorable(v)
			alerts.addLoss(v)
			if keepersAsked {
				alerts.addKeepers(v)
			}
			alerts.addTermEnding(v)
			alerts.addDamagedSnapshots(v)
			alerts.addFailingNodes(v)
		}
	}
	return alerts
}

// An alertList collects alerts. Each method that takes a volume adds those that apply to it, if any.
type alertList []health.Alert

func (l *alertList) add(code, problem, remedy string) {
	*l = append(*l, health.Alert{Code: code, Problem: problem, Remedy: remedy})
}

func (l *alertList) addExpired(v *client.VolumeInfo) {
	if v.KeptUntil.IsZero() {
		l.add("volume-expired",
			fmt.Sprintf("The term of %q has ended, and its nodes keep it no longer.", v.Name),
			"Put it again from its source, or `stornad rm` it.")
		return
	}
	l.add("volume-expired",
		fmt.Sprintf("The term of %q has ended. Its nodes keep it until about %s, unless they need the room.",
			v.Name, units.Date(v.KeptUntil)),
		"`stornad extend` revives it, `stornad get` restores it, and `stornad rm` frees it.")
}

func (l *alertList) addUnrestorable(v *client.VolumeInfo) {
	needs := fmt.Sprintf("needs %d of its %s", v.Needed, units.Count(v.Nodes, "storage node"))
	switch {
	case v.State == client.Lost:
		l.add("volume-lost",
			fmt.Sprintf("%q cannot be restored from its deals: it %s, and has a deal with only %d.",
				v.Name, needs, len(v.Deals)),
			"If its other nodes are back with their chunks, `stornad repair`. Or else put it again from its source.")
	case v.Answers == "overdue":
		l.add("volume-unproven",
			fmt.Sprintf("Nothing shows that %q can be restored, since the ledger stands still.", v.Name),
			"Ask the network's admin about the time nodes. `stornad get` works without them.")
	case v.Answers == "missed":
		l.add("volume-unproven",
			fmt.Sprintf("Nothing shows that %q can be restored: it %s, and %d proved the last slot.",
				v.Name, needs, v.Nodes-len(v.Failing)),
			"If the nodes are down, bring them back. "+
				"If they lost data, `stornad repair`, or else put it again from its source.")
	}
}

func (l *alertList) addLoss(v *client.VolumeInfo) {
	if v.LossFound.IsZero() {
		return
	}
	l.add("volume-damaged",
		fmt.Sprintf("Some of %q was found lost at %s.", v.Name, units.Date(v.LossFound)),
		"`stornad check` names the files, and a put from the source mends what that still has. "+
			"If the nodes have their data back, `stornad check --read-data` clears this.")
}

func (l *alertList) addKeepers(v *client.VolumeInfo) {
	for _, keeper := range v.Keepers {
		switch {
		case keeper.Upkeep == nil:
			l.add("keeper-silent",
				fmt.Sprintf("Keeper %s of %q does not answer.", keeper.Peer.Short(), v.Name),
				"Ask its operator, or name another with `stornad keeper add`.")
		case keeper.Upkeep.Problem != "":
			l.add("keeper-failing",
				fmt.Sprintf("Keeper %s of %q says: %s.", keeper.Peer.Short(), v.Name, keeper.Upkeep.Problem),
				"It keeps trying. `stornad repair` shows whether you can do more.")
		}
	}
}

func (l *alertList) addTermEnding(v *client.VolumeInfo) {
	if !v.EndsSoon {
		return
	}
	// A keeper renews before this warning is due.
	mayRenew := func(keeper client.KeeperInfo) bool { return keeper.EndSlot > v.EndSlot }
	if slices.ContainsFunc(v.Keepers, mayRenew) {
		l.add("term-ending",
			fmt.Sprintf("The term of %q ends at %s, and no keeper has renewed all its deals yet.", v.Name, units.Date(v.Ends)),
			"Run `stornad extend` on it.")
		return
	}
	l.add("term-ending",
		fmt.Sprintf("The term of %q ends at %s.", v.Name, units.Date(v.Ends)),
		"Run `stornad extend` on it, or leave `stornad watch` running.")
}

func (l *alertList) addDamagedSnapshots(v *client.VolumeInfo) {
	if v.DamagedSnapshots == 0 {
		return
	}
	l.add("snapshot-damaged",
		fmt.Sprintf("Some files are lost from %s of %q.", units.Count(v.DamagedSnapshots, "snapshot"), v.Name),
		"`stornad check` names the files. "+
			"`stornad get --keep-going` restores the rest, and `stornad forget` drops a snapshot.")
}

func (l *alertList) addFailingNodes(v *client.VolumeInfo) {
	if len(v.Failing) == 0 || v.State == client.Lost {
		return
	}
	margin := ""
	if v.Answers != "missed" && v.Answers != "overdue" {
		margin = fmt.Sprintf(" It survives losing %d more.", v.Survives)
	}
	if len(v.Behind) > 0 {
		l.add("node-behind",
			fmt.Sprintf("%s of %q missed a put.%s", units.Count(len(v.Behind), "storage node"), v.Name, margin),
			"The next put, `stornad repair` or `stornad watch` catches up a node that is back. "+
				"If it stays away, `stornad repair`.")
	}
	lapsed := v.Nodes - len(v.Deals)
	silent := len(v.Failing) - len(v.Behind)
	switch {
	case lapsed > 0:
		l.add("node-failing",
			fmt.Sprintf("%s of %q failed, and %s ran out.%s",
				units.Count(len(v.Failing), "storage node"), v.Name, units.Count(lapsed, "deal"), margin),
			"Run `stornad repair` on it.")
	case silent > 0:
		l.add("node-failing",
			fmt.Sprintf("%s of %q missed the last slot.%s", units.Count(silent, "storage node"), v.Name, margin),
			"Run `stornad audit` on it; if the outage lasts, `stornad repair`.")
	}
}

// unreadableRemedy advises removal only for a volume that nothing will ever read.
func unreadableRemedy(v *client.VolumeInfo) string {
	switch {
	case v.NeedsUpgrade:
		return "Upgrade stornad. This build does not repair or renew it."
	case v.Version == 0:
		return "Try again. If it lasts, ask the network's admin; until then this home does not repair or renew it."
	}
	return "A faulty program wrote it with your key, or someone else has the key. `stornad rm` removes it."
}

func printAlerts(p printer, alerts []health.Alert) {
	for _, alert := range alerts {
		p.line("\n! %s\n  %s", alert.Problem, alert.Remedy)
	}
}
