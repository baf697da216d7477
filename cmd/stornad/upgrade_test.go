//go:build upgrade

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

const checkout = "../.."

func TestUpgradeFromEachRelease(t *testing.T) {
	releases := slices.DeleteFunc(strings.Split(string(must.Get(os.ReadFile(filepath.Join(checkout, ".ci", "releases")))), "\n"),
		func(line string) bool { return line == "" || line[0] == '#' })
	if len(releases) == 0 {
		t.Fatal(".ci/releases names no release")
	}
	for _, commit := range releases {
		t.Run(fmt.Sprintf("%.7s", commit), func(t *testing.T) {
			// Each mostly waits for slots.
			t.Parallel()
			u := newUpgrade(t, commit)
			const overAStripe = 300_000
			first := u.store(u.old, overAStripe)[0]
			u.knowsNeeded(first, u.format > 1)
			guest := u.newcomer()
			u.upgradeNodes()
			guest.stillStored()
			// Until the new client puts, each client takes its turn on the release's volumes, and the other checks its work.
			u.extend(u.new, u.old)
			u.repair(u.new, u.old)
			u.put(u.old, u.new)
			u.extend(u.old, u.new)
			u.repair(u.old, u.new)
			u.removeUntouched()
			u.readAll(u.old, u.new)

			if u.format == 1 {
				u.convert()
				u.readAll(u.new)
				u.killConversions()
				u.amend()
			} else {
				u.takeOver()
				u.readAll(u.new)
			}
			u.remove()
			u.checkHomes()
		})
	}
}

// An edition is one build of stornad, as the owner runs it.
type edition struct {
	shell
	name    string
	version string
}

// visitor returns the same build with no home and no key.
func (b edition) visitor() shell {
	b.home += "-none"
	return b.shell
}

// A stored volume, with the folder that it must equal. Its receipt and other exports lie beside that.
type stored struct {
	name, source string
	scheme       client.Scheme
	index        client.Index
	info         client.VolumeInfo // as of the last change
	certificates []certificate
}

type certificate struct {
	path   string
	maker  edition
	report audit.Report
}

type upgrade struct {
	*lab
	old, new edition
	format   uint64 // of the ledger that the release founds, and of the volumes that it writes
	volumes  []*stored
	serial   uint64 // makes paths and contents differ
	began    time.Time
}

// buildRelease stamps the binary with its commit, so that a node's status shows which one it runs.
func buildRelease(t *testing.T, commit string) string {
	source := t.TempDir()
	run := func(dir string, line ...string) {
		cmd := exec.CommandContext(t.Context(), line[0], line[1:]...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", strings.Join(line, " "), err, out)
		}
	}
	if err := exec.CommandContext(t.Context(), "git", "cat-file", "-e", commit+"^{commit}").Run(); err != nil {
		t.Fatalf("the release %s is not in this clone (%v); fetch the whole history, as with git fetch --unshallow", commit, err)
	}
	run(checkout, "git", "archive", "-o", filepath.Join(source, "source.tar"), commit)
	run(source, "tar", "-xf", "source.tar")
	run(source, "go", "build", "-buildvcs=false", "-ldflags", "-s -w -X github.com/storna/storna/internal/plumbing/version.release="+commit, "./cmd/stornad")
	return filepath.Join(source, "stornad")
}

func newUpgrade(t *testing.T, commit string) *upgrade {
	u := &upgrade{began: time.Now()}
	u.lab = newLabOf(t, buildRelease(t, commit), "--storage", "3", "--mirror", "1", "--period", "500ms")
	u.format = must.Get(p2p.LoadNetwork(u.net.NetworkFile())).Genesis.Format
	u.old = edition{shell: u.shell, name: "old"}
	u.new = edition{shell: shell{t: t, home: u.home}, name: "new"}
	for _, b := range []*edition{&u.old, &u.new} {
		b.version = asJSON[struct{ Version string }](b.shell, 0, "version").Version
	}
	if u.old.version != commit || u.new.version == commit {
		t.Fatalf("the old build is %q and the new one %q", u.old.version, u.new.version)
	}
	u.wantUpgraded()
	return u
}

// step says where a failure happened, since both builds are called stornad.
func (u *upgrade) step(format string, args ...any) {
	u.t.Helper()
	u.t.Logf("%3.0fs %s", time.Since(u.began).Seconds(), fmt.Sprintf(format, args...))
}

func (u *upgrade) next() uint64 {
	u.serial++
	return u.serial
}

func (u *upgrade) fresh(kind string) string { return u.path(fmt.Sprint(kind, "-", u.next())) }

// storeOne has b make a volume of a folder with a file of that size, and export all that it can.
func (u *upgrade) storeOne(b edition, name string, scheme client.Scheme, index client.Index, size int64) *stored {
	v := &stored{name: b.name + "-" + name, scheme: scheme, index: index}
	v.source = u.path(v.name)
	u.edit(v)
	writeNoise(u.t, filepath.Join(v.source, "folder", "kept"), u.next(), size)
	check(u.t, os.Symlink("folder/kept", filepath.Join(v.source, "link")))
	v.info = asJSON[client.VolumeInfo](b.shell, 0, "put", v.source, "--scheme", string(scheme), "--index", string(index))
	b.run(0, "receipt", v.name, "-o", v.source+".receipt")
	b.run(0, "share", v.name, "-o", v.source+".share")
	if scheme == client.Delegated {
		b.run(0, "auditor", "grant", v.name, "-o", v.source+".auditor")
	}
	return v
}

func (u *upgrade) edit(v *stored) {
	writeNoise(u.t, filepath.Join(v.source, "edited"), u.next(), 2000+int64(u.serial))
}

// store has b make a volume of each kind. Only the first has a file of that size, since the release is slow to prove full chunks.
func (u *upgrade) store(b edition, size int64) []*stored {
	u.step("the %s client stores", b.name)
	made := []*stored{
		u.storeOne(b, "default", client.Public, client.Ranges, size),
		u.storeOne(b, "delegated", client.Delegated, client.Ranges, 3000),
		u.storeOne(b, "segmented", client.Public, client.Segmented, 3000),
	}
	for _, v := range made {
		u.certify(b, v)
	}
	u.volumes = append(u.volumes, made...)
	return made
}

// newcomer has another owner use the new client while every node is still the release's.
// It needs a key of its own, since a release of format 1 lists no volumes of an owner who has one of format 2.
func (u *upgrade) newcomer() *upgrade {
	guest := &upgrade{lab: u.lab, old: u.old, new: u.new, format: u.format, serial: 1000, began: u.began}
	guest.old.home, guest.new.home = u.path("guest"), u.path("guest")
	guest.new.run(0, "init", "--network", u.net.NetworkFile())
	guest.knowsNeeded(guest.store(guest.new, 3000)[0], true)
	guest.put(guest.new, guest.new, "--keep-last", "1")
	since := u.goesOn()
	for _, v := range guest.volumes {
		guest.provenToTheRelease(v, since)
	}
	return guest
}

// stillStored checks the volumes one last time, and removes them to spare the nodes.
func (u *upgrade) stillStored() {
	since := u.goesOn()
	for _, v := range u.volumes {
		u.proven(u.new, v, since)
		u.get(u.new, v)
		u.new.run(0, "rm", v.name)
	}
}

// wantUpgraded asks every running process which build it is.
func (u *upgrade) wantUpgraded(upgraded ...string) {
	u.t.Helper()
	for _, name := range u.net.Names {
		want := u.old.version
		if slices.Contains(upgraded, name) {
			want = u.new.version
		}
		if health := u.node(name).Health; health == nil || !health.Running || health.Version != want {
			u.t.Fatalf("%s should run %s, and reports %+v", name, want, health)
		}
	}
}

func (u *upgrade) upgradeNodes() {
	u.net.Binary = u.new.program()
	// The time node goes in the middle, so that each build of it serves storage nodes of the other.
	order := []string{"storage-0", "time-0", "storage-1", "mirror-0", "storage-2"}
	for i, name := range order {
		u.step("%s is upgraded", name)
		check(u.t, u.net.Stop(u.t.Context(), name))
		check(u.t, u.net.Start(u.t.Context(), name))
		u.wantUpgraded(order[:i+1]...)
		since := u.goesOn()
		outdated := u.format < ledger.NewestFormat
		if outdated && i == 0 {
			u.refusesToAmend("time-0", "--force")
		} else if outdated && i < len(order)-1 {
			u.refusesToAmend(order[i+1])
		}
		for _, v := range u.volumes {
			u.proven(u.new, v, since)
			u.get(u.old, v)
			u.get(u.new, v)
		}
	}
}

// knowsNeeded checks that the owner always knows how many nodes a volume needs, and a visitor only if it is stated.
func (u *upgrade) knowsNeeded(v *stored, stated bool) {
	u.t.Helper()
	owner, visitor := u.passing(u.new.shell, v, 0, v.name), u.passing(u.new.visitor(), v, 0, append(u.visiting(v), v.source+".receipt")...)
	if owner.Needed == nil || *owner.Needed != 2 || (visitor.Needed != nil) != stated || visitor.Cautious == stated {
		u.t.Fatalf("the owner is told %+v\nand a visitor %+v", owner, visitor)
	}
}

// goesOn waits until every node has stored a slot that opened after the call, and returns that slot.
func (u *upgrade) goesOn() uint64 {
	slot := must.Get(u.net.Status(u.t.Context())).Slots + 1
	await(u.t, fmt.Sprint("every node has slot ", slot), func() bool {
		return !slices.ContainsFunc(must.Get(u.net.Status(u.t.Context())).Nodes, func(n testnet.NodeStatus) bool { return n.Slots <= slot })
	})
	return slot
}

// lenient leaves a busy machine's missed slots out of a verdict.
var lenient = []string{"--min-availability", "0", "--min-coverage", "0"}

// passing audits until it passes, and every node has proved its last slot, which is since or later.
func (u *upgrade) passing(s shell, v *stored, since uint64, args ...string) (report audit.Report) {
	u.t.Helper()
	var last string
	defer func() {
		if u.t.Failed() {
			u.t.Logf("audit %v last gave %s", args, last)
		}
	}()
	await(u.t, v.name+" passes its audit", func() bool {
		code, stdout, stderr := s.try(slices.Concat([]string{"audit", "--json"}, lenient, args)...)
		last, report = fmt.Sprintf("exit code %d\n%s%s", code, stdout, stderr), audit.Report{}
		var invalid struct{ Rule string }
		check(u.t, json.Unmarshal(stdout, &invalid))
		// Waiting mends a missed slot, but not evidence or a file that one build cannot read.
		if invalid.Rule != "" || code == exitInput {
			u.t.Fatal(v.name, "cannot be audited")
		}
		if code != exitDone {
			return false
		}
		check(u.t, json.Unmarshal(stdout, &report))
		proving := 0
		for _, deal := range report.Deals {
			if deal.Current && deal.Proven > 0 && !slices.ContainsFunc(deal.Outages, func(o audit.Outage) bool { return o.To == report.To }) {
				proving++
			}
		}
		return report.To >= since && proving == len(v.info.Deals)
	})
	return report
}

// proven audits as the owner, and opens every slot, whichever build answered or sealed it.
func (u *upgrade) proven(b edition, v *stored, since uint64) {
	u.t.Helper()
	u.passing(b.shell, v, since, v.name, "--full")
}

// provenToTheRelease audits as a visitor who has not upgraded.
func (u *upgrade) provenToTheRelease(v *stored, since uint64) {
	u.t.Helper()
	u.passing(u.old.visitor(), v, since, append(u.visiting(v), v.source+".receipt")...)
}

// visiting returns the flags with which a visitor checks v.
func (u *upgrade) visiting(v *stored) []string {
	flags := []string{"--network", u.net.NetworkFile()}
	if v.scheme == client.Delegated {
		flags = append(flags, "--auditor-key", v.source+".auditor")
	}
	return flags
}

// certify audits as a visitor, with the receipt and the key that the volume's maker wrote.
func (u *upgrade) certify(b edition, v *stored) {
	u.t.Helper()
	path := u.fresh("certificate")
	report := u.passing(b.visitor(), v, 0, append(u.visiting(v), v.source+".receipt", "--save", path)...)
	v.certificates = append(v.certificates, certificate{path, b, report})
}

func (u *upgrade) verify(b edition, v *stored, c certificate) {
	u.t.Helper()
	code, stdout, stderr := b.visitor().try(slices.Concat([]string{"verify", c.path, "--json"}, lenient, u.visiting(v))...)
	// A release need not know a newer certificate, but must then say so.
	if b.name == u.old.name && c.maker.name == u.new.name && code == exitInput && strings.Contains(stderr, "upgrade stornad") {
		return
	}
	var got audit.Report
	if code != exitDone || json.Unmarshal(stdout, &got) != nil || got.ID != c.report.ID || got.From != c.report.From || got.To != c.report.To ||
		!slices.EqualFunc(got.Deals, c.report.Deals, func(a, b audit.DealReport) bool { return a.Deal == b.Deal && a.Proven == b.Proven }) {
		u.t.Fatalf("the %s client certified %+v\nThe %s one verifies it with exit code %d\n%s%s", c.maker.name, c.report, b.name, code, stdout, stderr)
	}
}

// restore compares what get gives with source, and returns where that lies.
func (u *upgrade) restore(s shell, source string, args ...string) string {
	u.t.Helper()
	out := u.fresh("out")
	s.run(0, slices.Concat([]string{"get"}, args, []string{out})...)
	if err := treediff.Compare(source, out); err != nil {
		u.t.Fatalf("%s get %v: %v", s.program(), args, err)
	}
	return out
}

func (u *upgrade) get(b edition, v *stored) string {
	u.t.Helper()
	return u.restore(b.shell, v.source, v.name)
}

// list checks that b sees just the stored volumes, each as it was last changed.
func (u *upgrade) list(b edition) {
	u.t.Helper()
	listed := asJSON[[]client.VolumeInfo](b.shell, 0, "ls")
	if len(listed) != len(u.volumes) {
		u.t.Fatalf("the %s client lists %+v, for %d volumes", b.name, listed, len(u.volumes))
	}
	for _, v := range u.volumes {
		if !slices.ContainsFunc(listed, func(got client.VolumeInfo) bool {
			return got.Name == v.name && got.Scheme == v.scheme && got.Index == v.index &&
				got.Version == v.info.Version && got.Bytes == v.info.Bytes && got.EndSlot == v.info.EndSlot
		}) {
			u.t.Fatalf("the %s client lists %+v, without %+v", b.name, listed, v.info)
		}
	}
}

// readAll has the readers read and certify every volume, and both clients verify each other's certificates.
func (u *upgrade) readAll(readers ...edition) {
	for _, b := range readers {
		u.step("the %s client reads and audits", b.name)
		u.list(b)
		for _, v := range u.volumes {
			if files := b.run(0, "ls", v.name); !bytes.Contains(files, []byte("link -> folder/kept")) {
				u.t.Fatalf("%s lists as\n%s", v.name, files)
			}
			u.get(b, v)
			u.restore(b.visitor(), v.source, v.source+".share", "--network", u.net.NetworkFile())
			u.certify(b, v)
		}
	}
	for _, b := range []edition{u.old, u.new} {
		u.step("the %s client verifies", b.name)
		for _, v := range u.volumes {
			for _, c := range v.certificates {
				if c.maker.name != b.name {
					u.verify(b, v, c)
				}
			}
		}
	}
}

func (u *upgrade) put(writer, reader edition, flags ...string) {
	u.step("the %s client updates, and the %s one reads", writer.name, reader.name)
	for _, v := range u.volumes {
		u.edit(v)
		put := asJSON[client.PutResult](writer.shell, 0, append([]string{"put", v.source}, flags...)...)
		if !put.Changed || put.Version <= v.info.Version {
			u.t.Fatalf("an update of %+v gave %+v", v.info, put)
		}
		v.info = put.VolumeInfo
		u.get(reader, v)
	}
}

func (u *upgrade) extend(writer, reader edition) {
	u.step("the %s client extends, and the %s one audits", writer.name, reader.name)
	for _, v := range u.volumes {
		before := v.info
		if v.info = asJSON[client.VolumeInfo](writer.shell, 0, "extend", v.name, "--for", "1d"); v.info.EndSlot <= before.EndSlot {
			u.t.Fatalf("extending %+v gave %+v", before, v.info)
		}
	}
	u.list(reader)
	since := u.goesOn()
	for _, v := range u.volumes {
		u.proven(reader, v, since)
	}
}

// repair deletes a node's chunks. The writer repairs all volumes but the first by name, and leaves that to watch.
func (u *upgrade) repair(writer, reader edition) {
	u.step("the %s client repairs and watches, and the %s one reads", writer.name, reader.name)
	const victim = "storage-0"
	check(u.t, u.net.Stop(u.t.Context(), victim))
	for _, path := range must.Get(filepath.Glob(filepath.Join(u.net.Home(victim), "chunks/*/*/*"))) {
		check(u.t, os.Remove(path))
	}
	check(u.t, u.net.Start(u.t.Context(), victim))
	u.goesOn()
	for _, v := range u.volumes[1:] {
		if result := asJSON[client.RepairResult](writer.shell, 0, "repair", v.name); result.Rebuilt == 0 || len(result.Moves) > 0 {
			u.t.Fatalf("the repair gave %+v", result)
		}
	}
	writer.run(0, "watch", "--once")
	since := u.goesOn()
	for _, v := range u.volumes {
		if result := asJSON[client.RepairResult](reader.shell, 0, "repair", v.name); result.Rebuilt > 0 {
			u.t.Fatalf("chunks were still missing: %+v", result)
		}
		u.proven(reader, v, since)
		u.get(reader, v)
	}
}

func (u *upgrade) removeUntouched() {
	u.step("the new client removes a volume that only the release has written")
	u.new.run(0, "rm", u.storeOne(u.old, "spare", client.Public, client.Ranges, 1).name)
}

// takeOver has the new client put to each volume of a release that keeps snapshots, none of which may go or change.
func (u *upgrade) takeOver() {
	u.step("the new client updates the release's volumes")
	for _, v := range u.volumes {
		before := u.get(u.old, v)
		earlier := snapshotsOf(u.old.shell, v.name)
		u.edit(v)
		put := asJSON[client.PutResult](u.new.shell, 0, "put", v.source)
		v.info = put.VolumeInfo
		snapshots := snapshotsOf(u.new.shell, v.name)
		sameID := func(a, b client.SnapshotInfo) bool { return a.ID == b.ID }
		if put.Converted || !slices.EqualFunc(earlier, snapshots[:len(snapshots)-1], sameID) {
			u.t.Fatalf("the put gave %+v, and the snapshots %+v became %+v", put, earlier, snapshots)
		}
		last := earlier[len(earlier)-1].ID
		u.restore(u.new.shell, before, v.name, "--snapshot", last)
		u.restore(u.new.visitor(), before, v.source+".share", "--network", u.net.NetworkFile(), "--snapshot", last)
		u.new.run(0, "check", v.name, "--read-data")
		u.wantOutOfReach(v)
	}
	since := u.goesOn()
	for _, v := range u.volumes {
		u.proven(u.new, v, since)
		u.provenToTheRelease(v, since)
	}
}

// wantOutOfReach checks that the release, which cannot read the new list of snapshots, restores and changes nothing.
func (u *upgrade) wantOutOfReach(v *stored) {
	u.t.Helper()
	out := u.fresh("out")
	u.old.run(exitFailed, "get", v.name, out)
	if _, err := os.Lstat(out); err == nil {
		u.t.Fatal("the release restored something")
	}
	u.old.run(exitFailed, "put", v.source, "--force")
	u.get(u.new, v)
}

// convert has the new client put to each of the release's volumes.
func (u *upgrade) convert() {
	u.step("the new client converts")
	var before []string
	for _, v := range u.volumes {
		before = append(before, u.get(u.old, v))
		u.edit(v)
		code, stdout, stderr := u.new.try("put", v.source)
		if said := string(stdout); code != exitDone || !strings.Contains(stderr, "converting") || !strings.Contains(said, "Converted") || !strings.Contains(said, "0 added, 1 changed, 0 removed") {
			u.t.Fatalf("exit code %d\n%s%s", code, stdout, stderr)
		}
	}
	since := u.goesOn()
	for i, v := range u.volumes {
		u.wantConverted(v, before[i])
		u.proven(u.new, v, since)
		u.provenToTheRelease(v, since)
		u.wantRefused(u.old.shell, "get", v.name, u.fresh("out"))
		u.wantRefused(u.old.shell, "put", v.source, "--force")
		u.wantRefused(u.old.visitor(), "ls", v.source+".share", "--network", u.net.NetworkFile())
	}
	u.wantRefused(u.old.shell, "ls")
}

// wantConverted checks both snapshots, for the owner and for whoever has the release's share.
func (u *upgrade) wantConverted(v *stored, before string) {
	u.t.Helper()
	again := asJSON[client.PutResult](u.new.shell, 0, "put", v.source)
	snapshots := snapshotsOf(u.new.shell, v.name)
	if v.info = again.VolumeInfo; again.Changed || again.Converted || again.Format != 2 || len(snapshots) != 2 {
		u.t.Fatalf("another put gave %+v, with the snapshots %+v", again, snapshots)
	}
	u.get(u.new, v)
	u.restore(u.new.shell, before, v.name, "--snapshot", snapshots[0].ID)
	u.restore(u.new.visitor(), before, v.source+".share", "--network", u.net.NetworkFile(), "--snapshot", snapshots[0].ID)
	u.new.run(0, "check", v.name, "--read-data")
}

func (u *upgrade) wantRefused(s shell, args ...string) {
	u.t.Helper()
	if code, _, stderr := s.try(args...); code != exitInput || !strings.Contains(stderr, "upgrade stornad") {
		u.t.Fatalf("the release's %v gives exit code %d: %s", args, code, stderr)
	}
}

// killConversions cuts conversions off before they send anything, halfway, and once the new version is signed.
func (u *upgrade) killConversions() {
	u.step("conversions are killed")
	const size = 40 << 20 // a put notes what it has sent every 8 MiB
	large, small := u.storeOne(u.old, "large", client.Public, client.Ranges, size), u.storeOne(u.old, "small", client.Delegated, client.Ranges, 1)
	memory := filepath.Join(u.new.home, "client-*")

	before := u.get(u.old, large)
	u.edit(large)
	u.killPut(large, before, filepath.Join(memory, "*.journal"), 1)
	u.killPut(large, before, filepath.Join(u.net.Home("storage-0"), "chunks/*/*/*"), size/2*3/5, "--limit-upload", "20MiB")
	rerun := asJSON[client.PutResult](u.new.shell, 0, "put", large.source)
	if u.t.Log("the rerun uploads", rerun.Uploaded); !rerun.Converted || rerun.Uploaded > size*3/2*9/10 {
		u.t.Fatalf("the rerun gave %+v", rerun)
	}
	u.wantConverted(large, before)
	u.new.run(0, "rm", large.name)

	before = u.get(u.old, small)
	u.edit(small)
	// The home's record grows by the signed update, just before that is submitted.
	u.killPut(small, before, filepath.Join(memory, "*.volume"), 500)
	u.new.run(0, "put", small.source)
	u.wantConverted(small, before)
	u.provenToTheRelease(small, u.goesOn())
	u.new.run(0, "rm", small.name)
}

// killPut kills a put once the files that match pattern have grown by some bytes. One version or the other must be whole.
func (u *upgrade) killPut(v *stored, before, pattern string, growth int64, flags ...string) {
	u.t.Helper()
	size := func() (total int64) {
		for _, path := range must.Get(filepath.Glob(pattern)) {
			if info, err := os.Stat(path); err == nil {
				total += info.Size()
			}
		}
		return total
	}
	limit, put := size()+growth, u.new.command(append([]string{"put", v.source}, flags...)...)
	check(u.t, put.Start())
	running, ended := context.WithCancel(u.t.Context())
	go func() { _ = put.Wait(); ended() }()
	for size() < limit {
		if !latest.Sleep(running, 2*time.Millisecond) {
			u.t.Fatalf("the put ended before %s had grown", pattern)
		}
	}
	_ = put.Process.Kill() // it may have ended just now
	<-running.Done()
	u.goesOn() // an update that was submitted is admitted by then
	out := u.fresh("out")
	u.new.run(0, "get", v.name, out)
	if treediff.Compare(v.source, out) != nil {
		check(u.t, treediff.Compare(before, out))
		u.restore(u.old.shell, before, v.name)
	}
}

func (u *upgrade) remove() {
	u.step("the new client removes the volumes")
	for len(u.volumes) > 0 {
		v := u.volumes[0]
		u.new.run(0, "rm", v.name)
		u.volumes = u.volumes[1:]
		u.list(u.new)
		// A removed volume keeps its past, from before its conversion too.
		u.passing(u.new.shell, v, 0, v.name, "--to", fmt.Sprint(v.certificates[0].report.To))
	}
}

func (u *upgrade) checkHomes() {
	u.step("every home is checked")
	u.wantUpgraded(u.net.Names...)
	for _, name := range u.net.Names {
		if health := u.node(name).Health; len(health.Conflicts) > 0 || health.Superseded {
			u.t.Errorf("%s has seen two histories", name)
		}
	}
	check(u.t, u.net.Down(u.t.Context()))
	for _, name := range u.net.Names {
		u.as(name).run(0, "fsck")
	}
}
