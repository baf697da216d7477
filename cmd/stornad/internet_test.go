//go:build root && linux

package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/node/view"
	"github.com/storna/storna/p2p"
)

func TestAPartition(t *testing.T) {
	n, timeNodes := newInternet(t), []string{"time0", "time1", "time2"}
	n.found(time.Second, timeNodes...)
	n.addNode("storage", "storage")
	n.addHost("owner")
	owner := n.join("owner")
	n.awaitSlot("storage", 2)
	owner.run(0, "put", writeNoise(t, filepath.Join(n.dir, "v"), 1, 1000))

	leader := timeNodes[slices.IndexFunc(timeNodes, func(name string) bool { s := n.status(name); return s.Leads() })]
	n.in("hub", "ip link set %s nomaster", leader)
	await(t, "the minority has no leader", func() bool { return n.status(leader).Time.Leader == nil })
	alone := n.status(leader).Slots
	n.awaitSlot("storage", alone+8)
	if now := n.status(leader).Slots; now != alone {
		t.Fatalf("the minority went from %d slots to %d", alone, now)
	}

	n.in("hub", "ip link set %s master bridge", leader)
	healed := n.status("storage").Slots
	var last view.Slot
	for i, name := range append(timeNodes, "storage") {
		n.awaitSlot(name, healed+1)
		slot := asJSON[view.Slot](n.shell(name), 0, "ledger", "show", fmt.Sprint(healed))
		if status := n.status(name); i > 0 && slot.CID != last.CID || len(status.Conflicts) > 0 {
			t.Errorf("%s has another ledger: %+v", name, status)
		}
		last = slot
		n.shell(name).run(0, "ledger", "verify")
	}
	if deal := anyVerdict(owner, "v").Deals[0]; deal.Slots-deal.Proven > 2 {
		t.Errorf("the storage node is charged %+v", deal.Outages)
	}
}

func TestDelayAndLoss(t *testing.T) {
	const nodes, slots = 6, 35
	n := newInternet(t)
	n.found(5*time.Second, "time")
	for i := range nodes {
		n.addNode(fmt.Sprint("storage", i), "storage")
	}
	n.addHost("owner")
	owner := n.join("owner")
	await(t, "all nodes can be found", func() bool { return len(asJSON[[]p2p.Peer](owner, 0, "peers")) == nodes+1 })
	owner.run(0, "put", writeNoise(t, filepath.Join(n.dir, "v"), 1, 100_000))

	n.impair("time", 100*time.Millisecond, 5)
	from := n.status("time").Slots + 1
	n.awaitSlot("time", from+slots)
	var proven, all uint64
	for _, deal := range anyVerdict(owner, "v", "--from", fmt.Sprint(from)).Deals {
		proven, all = proven+deal.Proven, all+deal.Slots
	}
	latency := n.status("storage0").Storage.Round.Latency
	if t.Logf("%d of %d slots proven; the last answer took %v", proven, all, latency); proven*100 < all*99 || all < nodes*(slots-1) {
		t.Error("that is under 99%")
	}
	if latency < 200*time.Millisecond {
		t.Error("the link was not impaired")
	}
}

func TestAStorageNodeBehindNAT(t *testing.T) {
	n := newInternet(t)
	n.found(2*time.Second, "time")
	n.addNode("mirror", "mirror")
	n.addHost("router")
	n.addNamespace("storage")
	n.in("router", `ip link add lan type veth peer name eth0 netns %s; ip address add 10.7.0.1/24 dev lan; ip link set lan up
		echo 1 > /proc/sys/net/ipv4/ip_forward
		nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname "eth0" masquerade'
		nft 'add table ip filter; add chain ip filter in { type filter hook input priority 0; }; add rule ip filter in iifname "eth0" drop'`,
		n.namespace("storage"))
	n.in("storage", "ip address add 10.7.0.2/24 dev eth0; ip link set eth0 up; ip route add default via 10.7.0.1")
	n.join("storage")
	n.run("storage", "storage")
	await(t, "status says that the node is relayed", func() bool { return n.status("storage").Reachability.State == p2p.ReachRelayed })

	n.addHost("owner")
	owner := n.join("owner")
	await(t, "the owner finds it", func() bool {
		return slices.ContainsFunc(asJSON[[]p2p.Peer](owner, 0, "peers"), func(p p2p.Peer) bool { return p.Role == p2p.RoleStorage })
	})
	const size = 20 << 20
	stored := asJSON[client.PutResult](owner, 0, "put", writeNoise(t, filepath.Join(n.dir, "v"), 1, size))
	n.awaitSlot("time", n.status("time").Slots+4)
	if deal := anyVerdict(owner, "v").Deals[0]; deal.Availability < 1 || stored.Deals[0].Provider != n.status("storage").Peer {
		t.Errorf("%+v", deal)
	}
	owner.run(0, "get", "v", filepath.Join(n.dir, "out"))
	wantNoise(t, filepath.Join(n.dir, "out"), 1, size)
}
