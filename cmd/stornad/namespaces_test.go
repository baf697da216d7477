//go:build root && linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// An internet is network namespaces of the test's own, around a bridge in one
// more. Nothing leads out of it.
type internet struct {
	t     testing.TB
	id    int32
	dir   string
	hosts int
	file  string
}

var internets atomic.Int32

func newInternet(t testing.TB) *internet {
	n := &internet{t: t, id: internets.Add(1), dir: t.TempDir()}
	n.file = filepath.Join(n.dir, "network.json")
	n.addNamespace("hub")
	n.in("hub", "ip link add bridge type bridge && ip link set bridge up")
	return n
}

func (n *internet) namespace(name string) string {
	return fmt.Sprintf("stornad-%d-%d-%s", os.Getpid(), n.id, name)
}

func (n *internet) addNamespace(name string) {
	full := n.namespace(name)
	if out, err := exec.Command("ip", "netns", "add", full).CombinedOutput(); err != nil {
		n.t.Fatalf("%v: %s", err, out)
	}
	n.t.Cleanup(func() { check(n.t, exec.Command("ip", "netns", "delete", full).Run()) })
	n.in(name, "ip link set lo up")
}

func (n *internet) in(name, script string, args ...any) {
	n.t.Helper()
	if out, err := exec.Command("ip", "netns", "exec", n.namespace(name), "sh", "-ec", fmt.Sprintf(script, args...)).CombinedOutput(); err != nil {
		n.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// addHost plugs a new host into the bridge, through a port named after it, and returns its address.
func (n *internet) addHost(name string) string {
	n.hosts++
	address := fmt.Sprintf("198.18.0.%d", n.hosts)
	n.addNamespace(name)
	n.in("hub", "ip link add %s type veth peer name eth0 netns %s && ip link set %[1]s master bridge up", name, n.namespace(name))
	n.in(name, "ip address add %s/24 dev eth0 && ip link set eth0 up", address)
	return address
}

func (n *internet) shell(name string) shell {
	return shell{t: n.t, prefix: []string{"ip", "netns", "exec", n.namespace(name)}, home: filepath.Join(n.dir, name)}
}

// found makes a host for each time node, and the network's file.
func (n *internet) found(period time.Duration, names ...string) {
	var setups []*node.Setup
	var ids []ledger.Identity
	network := &p2p.Network{}
	for _, name := range names {
		setup := must.Get(node.Prepare(n.shell(name).home, nil))
		setups, ids = append(setups, setup), append(ids, setup.Node)
		network.Bootstrap = append(network.Bootstrap, fmt.Sprintf("/ip4/%s/tcp/4737/p2p/%s", n.addHost(name), setup.Node))
	}
	network.Genesis = ledger.NewGenesis("namespaces", time.Now(), period, ids[0], ids...)
	check(n.t, os.WriteFile(n.file, network.Encode(), 0o644))
	for i, setup := range setups {
		must.Get(setup.Join(network, node.Config{}))
		n.run(names[i], "time")
	}
}

func (n *internet) join(name string) shell {
	s := n.shell(name)
	s.run(0, "init", "--network", n.file)
	return s
}

// background runs a command until the test ends, and shows the end of its output if the test fails.
func (n *internet) background(cmd *exec.Cmd) {
	log := must.Get(os.CreateTemp(n.dir, "log"))
	cmd.Stdout, cmd.Stderr = log, log
	check(n.t, cmd.Start())
	n.t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGKILL)
		_ = cmd.Wait()
		if text := string(must.Get(os.ReadFile(log.Name()))); n.t.Failed() {
			n.t.Logf("%s:\n%s", strings.Join(cmd.Args[3:], " "), text[max(0, len(text)-2500):])
		}
		log.Close()
	})
}

func (n *internet) run(name, role string, flags ...string) {
	s := n.shell(name)
	args := s.command(append([]string{"run", "--role", role}, flags...)...).Args
	n.background(exec.Command(args[0], args[1:]...))
	await(n.t, name+" runs", func() bool { _, out, _ := s.try("status"); return strings.Contains(string(out), "up for") })
}

func (n *internet) addNode(name, role string) {
	n.addHost(name)
	n.join(name)
	n.run(name, role)
}

func (n *internet) status(name string) node.Status {
	return asJSON[node.Status](n.shell(name), 0, "status")
}

// counter reads one of the statistics of a host's link.
func (n *internet) counter(name, statistic string) int {
	out := must.Get(exec.Command("ip", "netns", "exec", n.namespace(name), "cat", "/sys/class/net/eth0/statistics/"+statistic).Output())
	return must.Get(strconv.Atoi(strings.TrimSpace(string(out))))
}

func (n *internet) awaitSlot(name string, size uint64) {
	for n.status(name).Stored < size {
		reached := n.status(name).Stored
		await(n.t, name+" has another slot", func() bool { return n.status(name).Stored > reached })
	}
}

// impair delays and drops a host's packets in both directions. This kernel may lack netem, so it goes through VDE.
func (n *internet) impair(name string, delay time.Duration, lossPercent int) {
	n.in("hub", `ip tuntap add near mode tap; ip tuntap add far mode tap; ip link add side type bridge
		ip link set %s master side; ip link set near master side up; ip link set far master bridge up; ip link set side up`, name)
	sockets := filepath.Join(must.Get(os.MkdirTemp("", "vde")), "switch")
	n.t.Cleanup(func() { os.RemoveAll(filepath.Dir(sockets)) })
	start := func(args ...string) {
		cmd := exec.Command("ip", append([]string{"netns", "exec", n.namespace("hub")}, args...)...)
		must.Get(cmd.StdinPipe()) // both exit when their input ends
		n.background(cmd)
	}
	start("vde_switch", "--hub", "--tap", "near", "--sock", sockets)
	await(n.t, "the switch runs", func() bool { _, err := os.Stat(filepath.Join(sockets, "ctl")); return err == nil })
	start("wirefilter", "-v", sockets+":tap://far", "-d", fmt.Sprint(delay.Milliseconds()), "-l", fmt.Sprint(lossPercent))
}
