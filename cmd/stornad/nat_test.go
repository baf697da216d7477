//go:build root && linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// To multiaddr every name is public, unless it is under .test, .invalid, .local, .localhost or some of .arpa.
const publicName = "time.stornad.example"

// A namedInternet has one public node, "time", which announces only a DNS name.
type namedInternet struct {
	*internet
	address string
	time    *exec.Cmd
	lanSize int
}

func newNamedInternet(t testing.TB, period time.Duration) *namedInternet {
	n := &namedInternet{internet: newInternet(t)}
	n.address = n.addHost("time")
	n.teachName("time")
	setup := must.Get(node.Prepare(n.shell("time").home, nil))
	network := &p2p.Network{Genesis: ledger.NewGenesis("named", time.Now(), period, must.Get(setup.Admin()), setup.Node)}
	announce := []string{"/dns4/" + publicName + "/tcp/4737", "/dns4/" + publicName + "/udp/4737/quic-v1"}
	for _, address := range announce {
		network.Bootstrap = append(network.Bootstrap, address+"/p2p/"+setup.Node.String())
	}
	check(t, os.WriteFile(n.file, network.Encode(), 0o644))
	var config node.Config
	check(t, config.Set("announce", announce...))
	must.Get(setup.Join(network, config))
	n.time = n.launch("time", "time")
	n.awaitRunning("time")
	if addresses := n.status("time").Addresses; !slices.Equal(addresses, network.Bootstrap) {
		t.Fatal("the public node announces", addresses)
	}
	return n
}

// teachName gives a namespace the hosts file that `ip netns exec` mounts for it.
func (n *namedInternet) teachName(name string) {
	dir := filepath.Join("/etc/netns", n.namespace(name))
	check(n.t, os.MkdirAll(dir, 0o755))
	n.t.Cleanup(func() { check(n.t, os.RemoveAll(dir)) })
	check(n.t, os.WriteFile(filepath.Join(dir, "hosts"), []byte(n.address+" "+publicName+"\n"), 0o644))
}

func (n *namedInternet) launch(name, role string, flags ...string) *exec.Cmd {
	args := n.shell(name).command(append([]string{"run", "--role", role}, flags...)...).Args
	cmd := exec.Command(args[0], args[1:]...)
	n.background(cmd)
	return cmd
}

func (n *namedInternet) awaitRunning(name string) {
	await(n.t, name+" runs", func() bool { _, out, _ := n.shell(name).try("status"); return strings.Contains(string(out), "up for") })
}

func (n *namedInternet) awaitRelayed(name string) {
	n.awaitRunning(name)
	await(n.t, name+" is relayed", func() bool { return n.status(name).Reachability.State == p2p.ReachRelayed })
}

// The ways in which a router picks its outer ports.
const (
	keepsPorts  = "masquerade"
	randomPorts = "masquerade fully-random" // no hole can be punched
)

// addRouter adds a home router, which drops whatever it has not asked for.
func (n *namedInternet) addRouter(name, ports string) {
	n.addHost(name)
	n.in(name, `ip link add lan type bridge; ip address add 10.7.0.1/24 dev lan; ip link set lan up
		echo 1 > /proc/sys/net/ipv4/ip_forward
		nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname "eth0" %s'
		nft 'add table ip filter; add chain ip filter in { type filter hook input priority 0; }; add rule ip filter in iifname "eth0" drop'
		nft 'add chain ip filter through { type filter hook forward priority 0; }'`, ports)
}

// addBehind adds a host to a router's LAN, with a home on the network.
func (n *namedInternet) addBehind(router, name string) shell {
	n.lanSize++
	n.addNamespace(name)
	n.in(router, "ip link add %s type veth peer name eth0 netns %s; ip link set %[1]s master lan up", name, n.namespace(name))
	n.in(name, "ip address add 10.7.0.%d/24 dev eth0; ip link set eth0 up; ip route add default via 10.7.0.1", n.lanSize+1)
	n.teachName(name)
	return n.join(name)
}

// relayedDuring returns the bytes that the public node's link sends meanwhile.
func (n *namedInternet) relayedDuring(do func()) int {
	before := n.counter("time", "tx_bytes")
	do()
	return n.counter("time", "tx_bytes") - before
}

func (n *namedInternet) restartRelay(flags ...string) {
	check(n.t, n.time.Process.Kill())
	_ = n.time.Wait() // it was killed
	n.time = n.launch("time", "time", flags...)
}

func awaitStorage(owner shell, count int) {
	await(owner.t, fmt.Sprint("the owner finds ", count, " storage nodes"), func() bool {
		return len(slices.DeleteFunc(asJSON[[]p2p.Peer](owner, 0, "peers"), func(p p2p.Peer) bool { return p.Role != p2p.RoleStorage })) == count
	})
}

func TestTwentyNodesBehindOneRelay(t *testing.T) {
	t.Parallel()
	const nodes, size = 20, 10 << 20
	n := newNamedInternet(t, 4*time.Second)
	n.addRouter("router", randomPorts)
	n.addRouter("office", randomPorts)
	owner := n.addBehind("office", "owner")
	for i := range nodes {
		n.addBehind("router", fmt.Sprint("storage", i))
		n.launch(fmt.Sprint("storage", i), "storage")
	}
	for i := range nodes {
		n.awaitRelayed(fmt.Sprint("storage", i))
	}
	awaitStorage(owner, nodes)
	// With no parity, nothing comes back unless every node is read.
	source := writeNoise(t, filepath.Join(n.dir, "v"), 1, size)
	if stored := asJSON[client.PutResult](owner, 0, "put", source, "--data", fmt.Sprint(nodes), "--parity", "0"); len(stored.Deals) != nodes {
		t.Fatalf("%d deals", len(stored.Deals))
	}
	out := filepath.Join(n.dir, "out")
	if relayed := n.relayedDuring(func() { owner.run(0, "get", "v", out) }); relayed < size {
		t.Errorf("only %d bytes went through the relay", relayed)
	}
	wantNoise(t, out, 1, size)

	comesBack := func(after string) {
		began := time.Now()
		await(t, "all can be read after "+after, func() bool { code, _, _ := owner.try("get", "v", out); return code == 0 })
		t.Logf("all were read %.0f s after %s", time.Since(began).Seconds(), after)
		wantNoise(t, out, 1, size)
	}
	// The router forgets its mappings, and neither end is told.
	n.in("router", "ip link set eth0 down; ip link set eth0 up")
	comesBack("the router's restart")
	n.restartRelay()
	comesBack("the relay's restart")
	// A new home knows nobody, so it depends on the records that the relay lost.
	awaitStorage(n.addBehind("office", "newcomer"), nodes)
}

func TestATransferOutlastsItsRelay(t *testing.T) {
	t.Parallel()
	const size, limit = 12 << 20, "--limit-upload=2MiB"
	n := newNamedInternet(t, 2*time.Second)
	n.restartRelay(limit)
	n.addRouter("router", randomPorts)
	n.addRouter("office", randomPorts)
	n.addBehind("router", "storage")
	n.launch("storage", "storage")
	owner := n.addBehind("office", "owner")
	n.awaitRelayed("storage")
	awaitStorage(owner, 1)
	out := filepath.Join(n.dir, "out")
	put := owner.command("put", "-", "--name", "v", "--data", "1", "--parity", "0")
	put.Stdin = noise(1, size)
	for _, cmd := range []*exec.Cmd{put, owner.command("get", "v", out)} {
		var output bytes.Buffer
		cmd.Stderr = &output
		before, began := n.counter("time", "tx_bytes"), time.Now()
		check(t, cmd.Start())
		await(t, "the transfer is under way", func() bool { return n.counter("time", "tx_bytes") > before+size/2 })
		if time.Since(began) < 2500*time.Millisecond {
			t.Error("the relay exceeded its limit")
		}
		n.restartRelay(limit)
		if err := cmd.Wait(); err != nil {
			t.Fatalf("%v: %s", err, &output)
		}
	}
	wantNoise(t, out, 1, size)
}

func TestAHoleIsPunched(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]string{
		"TCP":  "meta l4proto udp drop",
		"QUIC": "ip daddr != %s iifname lan meta l4proto tcp reject with tcp reset",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const size = 20 << 20
			n := newNamedInternet(t, 2*time.Second)
			for _, router := range []string{"router", "office"} {
				n.addRouter(router, keepsPorts)
				n.in(router, "nft 'add rule ip filter through %s'", strings.Replace(rule, "%s", n.address, 1))
			}
			n.addBehind("router", "storage")
			n.launch("storage", "storage")
			owner := n.addBehind("office", "owner")
			n.awaitRelayed("storage")
			awaitStorage(owner, 1)
			source, out := writeNoise(t, filepath.Join(n.dir, "v"), 1, size), filepath.Join(n.dir, "out")
			for _, args := range [][]string{{"put", source}, {"get", "v", out}} {
				relayed := n.relayedDuring(func() { owner.run(0, args...) })
				if t.Logf("%s of %d bytes: the relay sent %d", args[0], size, relayed); relayed > size/4 {
					t.Error("the data did not go direct")
				}
			}
			wantNoise(t, out, 1, size)
		})
	}
}

func TestANewTimeNodeMustBeReachable(t *testing.T) {
	t.Parallel()
	n := newNamedInternet(t, time.Second)
	n.addRouter("router", keepsPorts)
	n.addBehind("router", "hidden")
	n.launch("hidden", "time")
	n.addHost("public")
	n.teachName("public")
	n.join("public")
	n.launch("public", "time")
	n.awaitRelayed("hidden")
	n.awaitRunning("public")
	admin := n.shell("time")
	for name, admitted := range map[string]bool{"hidden": false, "public": true} {
		n.awaitSlot(name, n.status("time").Slots)
		code, _, reason := admin.try("admin", "add-time-node", n.status(name).Peer.String())
		if (code == 0) != admitted || !admitted && !strings.Contains(reason, "without a relay") {
			t.Errorf("%s: exit code %d, %s", name, code, reason)
		}
	}
}

func TestTwoNodesCannotShareATCPPort(t *testing.T) {
	t.Parallel()
	n := newNamedInternet(t, time.Minute)
	second := n.shell("time")
	second.home += "-second"
	second.run(0, "init", "--network", n.file)
	if code, _, reason := second.try("run", "--role", "mirror", "--listen", "/ip4/0.0.0.0/tcp/4737"); code == 0 || !strings.Contains(reason, "another node may be using") {
		t.Fatalf("exit code %d, %s", code, reason)
	}
}
