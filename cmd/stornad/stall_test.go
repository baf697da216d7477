//go:build crash && unix

package main

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func TestAStalledLeadersWorkSealsTheSlot(t *testing.T) {
	dir := t.TempDir()
	net := must.Get(testnet.Create(dir, testnet.Plan{Time: 3, Period: 40 * time.Second}))
	// Seconds of work, in place of a test network's token.
	network := must.Get(p2p.LoadNetwork(net.NetworkFile()))
	network.Genesis.WorkLeaves = 50_000
	for _, file := range append(must.Get(filepath.Glob(filepath.Join(dir, "*", node.NetworkFile))), net.NetworkFile()) {
		check(t, os.WriteFile(file, network.Encode(), 0o644))
	}
	l := &lab{shell: shell{t: t}, net: must.Get(testnet.Open(dir))}
	l.net.Binary = l.program()
	t.Cleanup(func() { check(t, l.net.Down(bounded(t))) })
	for _, name := range l.net.Names {
		check(t, l.net.Start(t.Context(), name))
	}
	leaderAmong := func(names []string, worked time.Duration) (leader testnet.NodeStatus) {
		await(t, "there is a leader", func() bool {
			return slices.ContainsFunc(names, func(name string) bool {
				leader = l.node(name)
				return leader.Leader && leader.Health.Time.Work >= worked
			})
		})
		return leader
	}

	old := leaderAmong(l.net.Names, 1)
	check(t, syscall.Kill(old.PID, syscall.SIGSTOP))
	defer func() { _ = syscall.Kill(old.PID, syscall.SIGCONT) }()
	next := leaderAmong(slices.DeleteFunc(slices.Clone(l.net.Names), func(name string) bool { return name == old.Name }), 0)
	check(t, syscall.Kill(old.PID, syscall.SIGCONT))

	for _, name := range l.net.Names {
		await(t, name+" has the slot", func() bool { return l.node(name).Slots > old.Slots })
		if conflicts := l.node(name).Health.Conflicts; len(conflicts) > 0 {
			t.Errorf("%s has seen two histories: %v", name, conflicts)
		}
	}
	if log := must.Get(os.ReadFile(filepath.Join(next.Home, testnet.LogFile))); !bytes.Contains(log, []byte("earlier leader's work")) {
		t.Errorf("the new leader did the work again:\n%s", log)
	}
}
