package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/p2p"
)

type statusResult struct {
	*node.Status
	Owner   ledger.Identity     `json:"owner"`
	Volumes []client.VolumeInfo `json:"volumes,omitempty"`
}

func (a *app) statusCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "status",
		Short: "Show the health of this home's node and volumes, with alerts",
		Long: `The exit code is 1 if a volume is unproven, damaged, lost, unreadable or expired,
and 3 if the volumes cannot be looked up. Other alerts leave it at 0.`,
		Example: "  stornad status\n  stornad status --json | jq .alerts",
	}
	return a.command(command, func(ctx context.Context, _ []string) error { return a.status(ctx) })
}

func (a *app) status(ctx context.Context) error {
	home, err := a.home()
	if err != nil {
		return err
	}
	status, err := home.Status(ctx)
	if err != nil {
		return err
	}
	result := statusResult{Status: status}
	if secret, err := home.Secret(); err == nil {
		result.Owner = secret.Owner()
	}
	isNode := result.Role != ""
	var lookupErr error
	if !isNode || home.HasVolumes() {
		lookupErr = a.asOwner(func(c *client.Client) error { return result.addVolumes(ctx, c) })
	}
	if lookupErr != nil {
		// A node's status must come even when the network is down. An owner has nothing else to show.
		if !isNode {
			return lookupErr
		}
		result.Alerts = append(result.Alerts, health.Alert{
			Code:    "volumes-unknown",
			Problem: fmt.Sprintf("This home's volumes cannot be looked up: %v.", lookupErr),
			Remedy:  "Check this machine's connection, and run it again.",
		})
	}
	if !isNode {
		result.DiagnoseHead(home.Network.Genesis, time.Now())
	}
	if err := emit(a, result, result.print); err != nil {
		return err
	}
	if slices.ContainsFunc(result.Volumes, isInTrouble) {
		return errReported
	}
	return lookupErr
}

// isInTrouble reports a volume that makes status fail.
func isInTrouble(v client.VolumeInfo) bool {
	switch v.State {
	case client.Unproven, client.Damaged, client.Lost, client.Unreadable, client.Expired:
		return true
	}
	return false
}

func (r *statusResult) addVolumes(ctx context.Context, c *client.Client) error {
	head, err := c.Head(ctx)
	if err != nil {
		return err
	}
	if !r.Running {
		r.Slots = head.Size
		r.HeadTime = head.Time
		r.TimeNodes = head.Members
		r.Clock = c.ClockSkew()
	}
	r.Volumes, err = c.List(ctx)
	if err != nil {
		return err
	}
	r.Volumes = withoutRemoved(r.Volumes)
	r.Alerts = append(r.Alerts, volumeAlerts(r.Volumes, true)...)
	return nil
}

func (r *statusResult) print(p printer) {
	p.line("Network\t\"%s\", a slot every %s", r.Network, units.Duration(time.Duration(r.PeriodMS)*time.Millisecond))
	r.printLedger(p)
	if r.Role == "" {
		p.line("Owner\t%s", r.Owner)
	} else {
		r.printNode(p)
	}
	if r.Role == "" || len(r.Volumes) > 0 {
		p.line("Volumes\t%d", len(r.Volumes))
	}
	for _, v := range r.Volumes {
		if v.Scheme == client.Delegated {
			p.line("\t\"%s\" is delegated: its answers are recorded, not proven; `stornad audit` verifies them", v.Name)
		}
		for _, sentence := range describeCustody(&v) {
			p.line("\t%s", sentence)
		}
	}
	if len(r.Alerts) == 0 {
		p.line("Alerts\tnone")
	}
	printAlerts(p, r.Alerts)
}

func (r *statusResult) printLedger(p printer) {
	timeNodes := units.Count(len(r.TimeNodes), "time node")
	switch {
	case r.HeadTime.IsZero():
		p.line("Ledger\tno head seen yet")
	case r.Slots == 0:
		p.line("Ledger\tno slot sealed yet; %s", timeNodes)
	default:
		age := max(r.HeadAge(time.Now()), 0)
		p.line("Ledger\t%s, the last sealed %s ago; %s", units.Count(r.Slots, "slot"), units.Duration(age), timeNodes)
	}
}

var reachWords = map[p2p.ReachState]string{
	p2p.ReachDirect:  "owners and peers can reach it",
	p2p.ReachRelayed: "reachable through a relay",
	p2p.ReachNone:    "nobody can reach it",
}

func (r *statusResult) printNode(p printer) {
	if !r.Running {
		p.line("Node\t%s %s, stopped", r.Role, r.Peer)
		return
	}
	p.line("Node\t%s %s, up for %s", r.Role, r.Peer, units.Duration(time.Since(r.Started)))
	if r.Stored+1 < r.Slots || r.FirstFull > 0 {
		p.line("History\t%s stored, with proofs from slot %d on", units.Count(r.Stored, "slot"), r.FirstFull)
	}
	reach, known := reachWords[r.Reachability.State]
	if !known {
		reach = "reachability not checked yet"
	}
	p.line("Peers\t%d connected; %s", len(r.Peers), reach)
	for i, address := range r.Addresses {
		label := ""
		if i == 0 {
			label = "Address"
		}
		p.line("%s\t%s", label, strings.TrimSuffix(address, "/p2p/"+r.Peer.String()))
	}
	if r.HTTP != "" {
		p.line("Dashboard\t%s", r.HTTP)
	}
	if r.Time != nil {
		r.printWork(p)
	}
	if r.Storage != nil {
		r.printStorage(p)
	}
	if r.Keeper != nil {
		r.printKeeper(p)
	}
}

func (r *statusResult) printWork(p printer) {
	t := r.Time
	deals := units.Count(r.Deals, "deal")
	switch {
	case r.Leads() && t.Work == 0:
		p.line("Work\tleading; no slot's work has been timed yet; %s", deals)
	case r.Leads():
		p.line("Work\tleading; %s a slot, at %.1f million hashes a second; %s", units.Duration(t.Work), t.HashRate/1e6, deals)
	case t.Leader != nil && t.Member:
		p.line("Work\tchecking and cosigning; %s leads", t.Leader.Short())
	}
}

func (r *statusResult) printStorage(p printer) {
	s := r.Storage
	p.line("Storage\t%s; %s used, %s free", units.Count(s.Deals, "deal"), units.Size(s.Used), units.Size(s.Free))
	if s.Expired > 0 {
		p.line("\t%s of that is kept for deals that have run out, and counts as free", units.Size(s.Expired))
	}
	scrub, round := s.Scrub, s.Round
	switch {
	case scrub.Running:
		p.line("Scrub\t%d of %s read since %s",
			min(scrub.Read, scrub.Chunks), units.Count(scrub.Chunks, "chunk"), units.Date(scrub.Began))
	case scrub.Every > 0 && !scrub.Finished.IsZero():
		p.line("Scrub\t%s read by %s; next at %s",
			units.Count(scrub.Read, "chunk"), units.Date(scrub.Finished), units.Date(scrub.Began.Add(scrub.Every)))
	}
	if round.Deals > 0 {
		p.line("Proofs\t%d of %d accepted in slot %d, within %s",
			round.Accepted, round.Deals, round.Slot, units.Duration(round.Latency))
	}
	if round.Recorded > 0 {
		p.line("\t%d of those recorded, not proven, since time nodes cannot verify a delegated deal", round.Recorded)
	}
	if s.Leaving {
		r.printLeaving(p)
	}
}

func (r *statusResult) printLeaving(p printer) {
	switch deals := r.Storage.Deals; {
	case r.HasLeft():
		p.line("Leaving\tno deal is left, so it is safe to stop now")
	case deals == 0:
		p.line("Leaving\tit knows of no deal, but keep it running until it has seen a new slot")
	default:
		p.line("Leaving\t%s left; keep it running while keepers and owners move its shares", units.Count(deals, "deal"))
	}
}

// shownVolumes is how many of a keeper's volumes status lists; --json has all.
const shownVolumes = 5

func (r *statusResult) printKeeper(p printer) {
	volumes := r.Keeper.Volumes
	if k := r.Keeping(); k.Volumes == 0 {
		p.line("Keeper\tno volume; an owner names it with `stornad keeper add VOLUME %s`", r.Peer)
	} else {
		p.line("Keeper\t%s; %d under repair, %d with a problem", units.Count(k.Volumes, "volume"), k.Repairing, k.Problems)
	}
	for _, v := range volumes[:min(len(volumes), shownVolumes)] {
		p.line("\t%s of %s %s", health.VolumeName(v), v.ID.Owner.Short(), describeKept(v))
	}
	if rest := len(volumes) - shownVolumes; rest > 0 {
		p.line("\tand %d more, with no less margin", rest)
	}
	p.line("Upkeep\t%s", describeUpkeep((*client.Upkeep)(&r.Keeper.Upkeep)))
}

func describeKept(v keeper.Volume) string {
	state := "has " + units.Count(v.Margin, "node") + " to spare"
	switch {
	case !health.HasMargin(v):
		return "cannot be read"
	case v.Margin < 0:
		state = "has too few nodes proving it"
	case v.Margin == 0:
		state = "has no node to spare"
	}
	if v.Repairing {
		return state + ", and is under repair"
	}
	return state + "; its term ends " + units.Date(v.Ends)
}
