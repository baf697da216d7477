// Package health is a node's status, and the alerts that follow from it.
package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/timenode"
)

// Status is a node's health at one moment.
type Status struct {
	Running   bool            `json:"running"`
	Role      p2p.Role        `json:"role"`
	Peer      ledger.Identity `json:"peer"`
	PID       int             `json:"pid"`
	Version   string          `json:"version"`
	Started   time.Time       `json:"started,omitzero"`
	HTTP      string          `json:"http"`
	Network   string          `json:"network"`
	NetworkID ledger.CID      `json:"network_id"`
	PeriodMS  uint64          `json:"period_ms"`

	// Slots is the size of the newest head known, and HeadTime its time; that is zero until one is.
	Slots    uint64    `json:"slots"`
	HeadTime time.Time `json:"head_time,omitzero"`
	// Clock is how far this machine's clock is from the network's.
	Clock p2p.Skew `json:"clock,omitzero"`
	// Stored is the slots on this node's disk. Those from FirstFull on have their proofs.
	Stored    uint64            `json:"stored_slots"`
	FirstFull uint64            `json:"first_full_slot"`
	Deals     int               `json:"deals"`
	TimeNodes []ledger.Identity `json:"time_nodes"`
	// Format and WorkLeaves are those of the open slot.
	Format     uint64 `json:"format"`
	WorkLeaves uint64 `json:"work_leaves"`
	// Leader is the time node that runs the work, if this node knows.
	Leader     *ledger.Identity `json:"leader"`
	SyncError  string           `json:"sync_error,omitempty"`
	Conflicts  []string         `json:"conflicts"`
	Superseded bool             `json:"superseded"`

	Addresses    []string         `json:"addresses"`
	Peers        []p2p.Peer       `json:"peers"`
	Reachability p2p.Reachability `json:"reachability"`
	GossipDrops  uint64           `json:"gossip_drops"`

	Time    *timenode.Status    `json:"time,omitempty"`
	Storage *storagenode.Status `json:"storage,omitempty"`
	Keeper  *keeper.Status      `json:"keeper,omitempty"`
	Alerts  []Alert             `json:"alerts"`
}

// maxPerCode bounds the alerts of one kind, since one failure can touch every deal or volume.
const maxPerCode = 10

// An Alert is something that the operator should act on.
type Alert struct {
	Code    string `json:"code"`
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// Leads reports whether the node is the time node that runs the work.
func (s *Status) Leads() bool {
	return s.Time != nil && s.Time.Leader != nil && *s.Time.Leader == s.Peer
}

// HeadAge returns how long ago the newest slot was sealed, by the network's time. now is this machine's.
func (s *Status) HeadAge(now time.Time) time.Duration { return s.Clock.Correct(now).Sub(s.HeadTime) }

// Ready reports whether the node has a current head and the ledger up to it.
func (s *Status) Ready(g *ledger.Genesis, now time.Time) bool {
	return !s.HeadTime.IsZero() && s.HeadAge(now) <= g.Patience() && s.Stored+2 >= s.Slots
}

const codeLeft = "left"

// HasLeft reports whether Diagnose found a leaving node safe to stop.
func (s *Status) HasLeft() bool {
	return slices.ContainsFunc(s.Alerts, func(a Alert) bool { return a.Code == codeLeft })
}

func (s *Status) alert(code, remedy, format string, args ...any) {
	s.Alerts = append(s.Alerts, Alert{code, fmt.Sprintf(format, args...), remedy})
}

// Diagnose sets the alerts from the rest of the status.
func (s *Status) Diagnose(g *ledger.Genesis, now time.Time) {
	s.Alerts = []Alert{}
	if len(s.Conflicts) > 0 {
		s.alert("conflict", "Give the evidence to the network's admin, and trust neither history until it is explained: "+strings.Join(s.Conflicts, ", "),
			"The time nodes have signed two histories.")
	}
	if s.Superseded {
		s.alert("superseded", "Stop the node, move ledger.db and the time folder aside, and start it again.",
			"The ledger was handed over from an earlier slot than this node's last.")
	}
	if s.SyncError != "" {
		s.alert("ledger", "Check the disk and the peers. Only if the error says that the file is damaged, run `stornad fsck --repair`.", "The ledger cannot be stored: %s.", s.SyncError)
	}
	if !s.Running {
		s.alert("stopped", fmt.Sprintf("Start it with `stornad run --role %s`.", s.Role), "The node is not running.")
		return
	}
	s.diagnoseNetwork(g, now)
	if s.Time != nil {
		s.diagnoseTime(g)
	}
	if s.Storage != nil {
		s.diagnoseStorage(g, now)
	}
	if s.Keeper != nil {
		s.diagnoseKeeper()
	}
}

func (s *Status) diagnoseNetwork(g *ledger.Genesis, now time.Time) {
	if len(s.Peers) == 0 && (s.Role != p2p.RoleTime || s.Deals > 0 || len(s.TimeNodes) > 1) {
		s.alert("no-peers", "Check the connection, and the bootstrap addresses in network.json.", "No peer is connected.")
	}
	s.DiagnoseHead(g, now)
	remedy := fmt.Sprintf("Forward the port and pass --announce /ip4/%s/tcp/PORT, or correct the address that you announce.", s.Reachability.SeenAs)
	switch s.Reachability.State {
	case p2p.ReachNone:
		s.alert("unreachable", remedy, "Owners and peers cannot reach this node at the addresses that it advertises.")
	case p2p.ReachRelayed:
		s.alert("relayed", remedy, "Owners reach this node only through a relay or a punched hole, which is slower.")
	}
}

// DiagnoseHead adds the alerts that follow from the clock and the head's age, which concern an owner too.
func (s *Status) DiagnoseHead(g *ledger.Genesis, now time.Time) {
	if s.Clock.Wrong() {
		s.alert("clock", "Set this machine's clock, by NTP.", "This machine's clock is %s.%s", s.Clock, s.clockHarm())
	}
	age := s.HeadAge(now)
	switch {
	case s.HeadTime.IsZero():
	case age > max(3*g.Period(), 10*time.Second):
		s.alert("stalled", "Check this machine's clock and connection, then whether most time nodes are running.", "No slot has been sealed for %s.", units.Duration(age))
	case -age > time.Minute && !s.Clock.Wrong():
		s.alert("clock", "Check this machine's clock. If it is right, tell the network's admin to check the time nodes'.", "The newest slot is dated %s ahead of this machine's clock.", units.Duration(-age))
	}
}

// clockHarm says what a wrong clock keeps this node from doing, in a sentence that follows another.
func (s *Status) clockHarm() string {
	switch {
	case s.Time != nil && len(s.TimeNodes) == 1:
		return " This node dates the ledger's slots by it."
	case s.Time != nil:
		return " The other time nodes refuse the slots that it dates."
	case s.Reachability.State == p2p.ReachNone && s.Clock.Ahead() >= time.Hour:
		// libp2p drops a reservation that has expired by this clock, and one lasts an hour.
		return " That keeps the node from using a relay."
	}
	return ""
}

func (s *Status) diagnoseTime(g *ledger.Genesis) {
	t := s.Time
	switch {
	case t.Waiting:
		s.alert("waiting", "Start a peer. If all are gone for good and this home is no old backup, run once with --alone.",
			"This node signs nothing until it has heard from a peer and caught up.")
	case !t.Member:
		s.alert("not-a-member", "To admit it, the admin runs `stornad admin add-time-node "+s.Peer.String()+"`.",
			"This node follows the ledger, but is not one of its time nodes.")
	case t.Leader == nil:
		s.alert("no-leader", "Start the other time nodes. If most are lost for good, the admin runs `stornad admin handover`.", "The time nodes have no leader.")
	}
	if t.Failure != "" {
		s.alert("sealing", "Check this node's disk and clock, and the other time nodes.", "The last slot was held up: %s.", t.Failure)
	}
	if s.Leads() && t.Work > g.Period() {
		s.alert("slow-work", "Give the node a faster or less busy core, with SHA-NI, or have the admin run `stornad admin retune`.", "The work takes %s, longer than the period, so coverage is being lost.", units.Duration(t.Work))
	}
	if s.Leads() && s.isReal(g) && t.Work > 0 && t.Work < g.Period()/2 {
		s.alert("light-work", "The admin runs `stornad admin retune`, after `stornad admin upgrade` if the ledger has format 1.",
			"The work takes %s of the %s period, so time nodes that collude could run the ledger %.1f times too fast.",
			units.Duration(t.Work), units.Duration(g.Period()), g.Period().Seconds()/t.Work.Seconds())
	}
}

// isReal reports whether a network's work is meant to fill its period. A test network
// has token work, or a period so short that sealing takes much of it.
func (s *Status) isReal(g *ledger.Genesis) bool {
	return g.Period() >= time.Second && cmp.Or(s.WorkLeaves, g.WorkLeaves)*uint64(g.ChainLength) >= 1_000_000
}

func (s *Status) diagnoseStorage(g *ledger.Genesis, now time.Time) {
	st := s.Storage
	// An old head may lack a deal, such as one that the node signed just before it began to leave.
	if st.Leaving && st.Deals == 0 && s.Ready(g, now) && s.HeadTime.After(s.Clock.Correct(s.Started)) {
		s.alert(codeLeft, "It is safe to stop now. No lock or keeper changes that.", "The node has left: it has no deal, and takes none.")
	}
	if st.DiskError != "" {
		s.alert("disk", "Check that the data disk is mounted, writable and healthy.", "The disk is failing: %s.", st.DiskError)
	}
	if st.Full {
		s.alert("full", "Free some space, or raise --capacity. Proofs and deletions go on meanwhile.", "The node is full and refuses uploads.")
	}
	if st.Saturated {
		s.alert("saturated", "Nothing, unless you want more deals: then raise max_deals, or use a faster disk.",
			"The node takes no new deals. It has %s, and proving them took %s.", units.Count(st.Deals, "deal"), units.Duration(st.Round.Proving))
	}
	for _, damage := range st.Damage[:min(len(st.Damage), maxPerCode)] {
		s.alert("damage", "Run `stornad fsck` to find all of it. The owner's `stornad repair` or `watch` restores it.",
			"Deal %s has lost at least %s, such as %s.", damage.Deal.Short(), units.Count(damage.Chunks, "chunk"), damage.First)
	}
	if st.Scrub.Overdue(now) {
		s.alert("scrub-overdue", "Nothing, if the node was down for long. Otherwise check the disk's speed, or raise scrub_every.",
			"The node has read only %d of its %s in %s, so rot may go unnoticed.",
			st.Scrub.Read, units.Count(st.Scrub.Chunks, "chunk"), units.Duration(now.Sub(st.Scrub.Began)))
	}
	if round := st.Round; round.Accepted < round.Deals {
		s.alert("missed", "See the other alerts; without any, check the disk's speed and the connection to the time nodes.",
			"Slot %d went unanswered for %d of %s: %s.", round.Slot, round.Deals-round.Accepted, units.Count(round.Deals, "deal"), round.Problem)
	} else if round.Latency > g.Period()*3/4 {
		s.alert("slow-proofs", "Use a faster disk, or check the link to the time nodes.", "Proving took %s of the %s period.", units.Duration(round.Latency), units.Duration(g.Period()))
	}
}
