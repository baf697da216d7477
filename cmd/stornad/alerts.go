package main

import (
	"fmt"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/node/health"
)

// volumeAlerts says nothing of keepers unless they were asked.
func volumeAlerts(volumes []client.VolumeInfo, asked bool) (alerts []health.Alert) {
	alert := func(code, remedy, format string, args ...any) {
		alerts = append(alerts, health.Alert{Code: code, Problem: fmt.Sprintf(format, args...), Remedy: remedy})
	}
	for _, v := range volumes {
		needs, lapsed := fmt.Sprintf("needs %d of its %s", v.Needed, units.Count(v.Nodes, "storage node")), v.Nodes-len(v.Deals)
		switch {
		case v.State == client.Unreadable:
			alert("volume-unreadable", unreadableRemedy(&v), "%q cannot be read: %s.", v.Name, v.Problem)
			continue
		case !v.KeptUntil.IsZero():
			alert("volume-expired", "`stornad extend` revives it, `stornad get` restores it, and `stornad rm` frees it.",
				"The term of %q has ended. Its nodes keep it until about %s, unless they need the room.", v.Name, units.Date(v.KeptUntil))
			continue
		case v.State == client.Expired:
			alert("volume-expired", "Put it again from its source, or `stornad rm` it.", "The term of %q has ended, and its nodes keep it no longer.", v.Name)
			continue
		case v.State == client.Lost:
			alert("volume-lost", "If its other nodes are back with their chunks, `stornad repair`. Or else put it again from its source.",
				"%q cannot be restored from its deals: it %s, and has a deal with only %d.", v.Name, needs, len(v.Deals))
		case v.Answers == "overdue":
			alert("volume-unproven", "Ask the network's admin about the time nodes. `stornad get` works without them.",
				"Nothing shows that %q can be restored, since the ledger stands still.", v.Name)
		case v.Answers == "missed":
			alert("volume-unproven", "If the nodes are down, bring them back. If they lost data, `stornad repair`, or else put it again from its source.",
				"Nothing shows that %q can be restored: it %s, and %d proved the last slot.", v.Name, needs, v.Nodes-len(v.Failing))
		}
		if !v.LossFound.IsZero() {
			alert("volume-damaged", "`stornad check` names the files, and a put from the source mends what that still has. "+
				"If the nodes have their data back, `stornad check --read-data` clears this.",
				"Some of %q was found lost at %s.", v.Name, units.Date(v.LossFound))
		}
		kept := false
		for _, keeper := range v.Keepers {
			switch upkeep := keeper.Upkeep; {
			case !asked:
			case upkeep == nil:
				alert("keeper-silent", "Ask its operator, or name another with `stornad keeper add`.", "Keeper %s of %q does not answer.", keeper.Peer.Short(), v.Name)
			case upkeep.Problem != "":
				alert("keeper-failing", "It keeps trying. `stornad repair` shows whether you can do more.", "Keeper %s of %q says: %s.", keeper.Peer.Short(), v.Name, upkeep.Problem)
			}
			kept = kept || keeper.EndSlot > v.EndSlot
		}
		// A keeper renews before this warning is due.
		if v.EndsSoon && kept {
			alert("term-ending", "Run `stornad extend` on it.", "The term of %q ends at %s, and no keeper has renewed all its deals yet.", v.Name, units.Date(v.Ends))
		} else if v.EndsSoon {
			alert("term-ending", "Run `stornad extend` on it, or leave `stornad watch` running.", "The term of %q ends at %s.", v.Name, units.Date(v.Ends))
		}
		if v.DamagedSnapshots > 0 {
			alert("snapshot-damaged", "`stornad check` names the files. `stornad get --keep-going` restores the rest, and `stornad forget` drops a snapshot.",
				"Some files are lost from %s of %q.", units.Count(v.DamagedSnapshots, "snapshot"), v.Name)
		}
		if len(v.Failing) == 0 || v.State == client.Lost {
			continue
		}
		margin := ""
		if v.Answers != "missed" && v.Answers != "overdue" {
			margin = fmt.Sprintf(" It survives losing %d more.", v.Survives)
		}
		if len(v.Behind) > 0 {
			alert("node-behind", "The next put, `stornad repair` or `stornad watch` catches up a node that is back. If it stays away, `stornad repair`.",
				"%s of %q missed a put.%s", units.Count(len(v.Behind), "storage node"), v.Name, margin)
		}
		if lapsed > 0 {
			alert("node-failing", "Run `stornad repair` on it.", "%s of %q failed, and %s ran out.%s", units.Count(len(v.Failing), "storage node"), v.Name, units.Count(lapsed, "deal"), margin)
		} else if silent := len(v.Failing) - len(v.Behind); silent > 0 {
			alert("node-failing", "Run `stornad audit` on it; if the outage lasts, `stornad repair`.", "%s of %q missed the last slot.%s", units.Count(silent, "storage node"), v.Name, margin)
		}
	}
	return alerts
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
