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
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

const checkout = "../.."

// TestUpgradeFromEachRelease has each release found a network and store volumes. Then every node is stopped,
// upgraded and started, and this build must open and keep all of it. A ledger of format 1 is upgraded last.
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
			u.storeWithRelease()
			u.upgradeNodes()
			u.readAll()
			if u.format == 1 {
				u.killConversions()
			}
			u.extend()
			u.repair()
			if u.format == 1 {
				u.convert()
				u.amend()
			} else {
				u.takeOver()
			}
			u.auditAll()
			u.readAll()
			u.remove()
			u.checkHomes()
		})
	}
}

// An edition is one build of stornad, as the owner runs it.
type edition struct {
	shell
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
	report audit.Report
}

type upgrade struct {
	*lab
	old, new edition
	format   uint64    // of the ledger that the release founds, and of the volumes that it writes
	volumes  []*stored // one for each scheme
	// untouched is a volume that this build never updates.
	untouched *stored
	// large and small are for conversions that get killed. Only a release of format 1 stores them.
	large, small *stored
	serial       uint64 // makes paths and contents differ
	began        time.Time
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
	// The package version has moved since the first releases. The linker ignores a name that it lacks.
	flags := "-s -w"
	for _, folder := range []string{"internal", "internal/plumbing"} {
		flags += fmt.Sprintf(" -X github.com/storna/storna/%s/version.release=%s", folder, commit)
	}
	run(source, "go", "build", "-buildvcs=false", "-ldflags", flags, "./cmd/stornad")
	return filepath.Join(source, "stornad")
}

func newUpgrade(t *testing.T, commit string) *upgrade {
	u := &upgrade{began: time.Now()}
	u.lab = newLabOf(t, buildRelease(t, commit), "--storage", "3", "--mirror", "1", "--period", "500ms")
	u.format = must.Get(p2p.LoadNetwork(u.net.NetworkFile())).Genesis.Format
	u.old = edition{shell: u.shell}
	u.new = edition{shell: shell{t: t, home: u.home}}
	for _, b := range []*edition{&u.old, &u.new} {
		b.version = asJSON[struct{ Version string }](b.shell, 0, "version").Version
	}
	if u.old.version != commit || u.new.version == commit {
		t.Fatalf("the old build is %q and the new one %q", u.old.version, u.new.version)
	}
	return u
}

// step says where a failure happened, since both builds are called stornad.
func (u *upgrade) step(what string) {
	u.t.Helper()
	u.t.Logf("%3.0fs %s", time.Since(u.began).Seconds(), what)
}

func (u *upgrade) next() uint64 {
	u.serial++
	return u.serial
}

func (u *upgrade) fresh(kind string) string { return u.path(fmt.Sprint(kind, "-", u.next())) }

// storeOne has the release make a volume of a folder with a file of that size, and export all that it can.
func (u *upgrade) storeOne(name string, scheme client.Scheme, index client.Index, size int64) *stored {
	v := &stored{name: name, scheme: scheme, index: index}
	v.source = u.path(v.name)
	u.edit(v)
	writeNoise(u.t, filepath.Join(v.source, "folder", "kept"), u.next(), size)
	check(u.t, os.Symlink("folder/kept", filepath.Join(v.source, "link")))
	v.info = asJSON[client.VolumeInfo](u.old.shell, 0, "put", v.source, "--scheme", string(scheme), "--index", string(index))
	u.old.run(0, "receipt", v.name, "-o", v.source+".receipt")
	u.old.run(0, "share", v.name, "-o", v.source+".share")
	if scheme == client.Delegated {
		u.old.run(0, "auditor", "grant", v.name, "-o", v.source+".auditor")
	}
	return v
}

func (u *upgrade) edit(v *stored) {
	writeNoise(u.t, filepath.Join(v.source, "edited"), u.next(), 2000+int64(u.serial))
}

// largeSize is several times the 8 MiB after which a put notes what it has sent.
const largeSize = 40 << 20

// storeWithRelease has the release store, update and certify a volume of each kind.
// Only the first has a file of several chunks, since the release is slow to prove full chunks.
func (u *upgrade) storeWithRelease() {
	u.step("the release stores")
	const overAStripe = 300_000
	u.volumes = []*stored{
		u.storeOne("default", client.Public, client.Ranges, overAStripe),
		u.storeOne("delegated", client.Delegated, client.Ranges, 3000),
		u.storeOne("segmented", client.Public, client.Segmented, 3000),
	}
	u.put(u.old)
	for _, v := range u.volumes {
		u.certify(u.old, v)
	}
	u.untouched = u.storeOne("untouched", client.Public, client.Ranges, 1)
	if u.format == 1 {
		u.small = u.storeOne("small", client.Delegated, client.Ranges, 1)
		u.large = u.storeOne("large", client.Public, client.Ranges, largeSize)
	}
}

// all returns the volumes that have not been removed.
func (u *upgrade) all() []*stored {
	all := append(slices.Clone(u.volumes), u.untouched, u.large, u.small)
	return slices.DeleteFunc(all, func(v *stored) bool { return v == nil })
}

func (u *upgrade) upgradeNodes() {
	u.step("all nodes are stopped, upgraded and started")
	check(u.t, u.net.Down(u.t.Context()))
	u.net.Binary = u.new.program()
	status, err := u.net.Up(u.t.Context())
	check(u.t, err)
	for _, node := range status.Nodes {
		if node.Health.Version != u.new.version {
			u.t.Fatalf("%s should run %s, and reports %+v", node.Name, u.new.version, node.Health)
		}
	}
	u.goesOn()
	u.wantFormat(u.format)
}

// wantFormat checks the format of every node's ledger.
func (u *upgrade) wantFormat(format uint64) {
	u.t.Helper()
	for _, node := range must.Get(u.net.Status(u.t.Context())).Nodes {
		if node.Health == nil || node.Health.Format != format {
			u.t.Fatalf("%s should have format %d, and reports %+v", node.Name, format, node.Health)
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
	v.certificates = append(v.certificates, certificate{path, report})
}

// sameProofs reports whether two reports credit the same deals with the same number of slots in the same range.
func sameProofs(a, b audit.Report) bool {
	sameDeal := func(a, b audit.DealReport) bool { return a.Deal == b.Deal && a.Proven == b.Proven }
	return a.ID == b.ID && a.From == b.From && a.To == b.To && slices.EqualFunc(a.Deals, b.Deals, sameDeal)
}

func (u *upgrade) verify(v *stored, c certificate) {
	u.t.Helper()
	got := asJSON[audit.Report](u.new.visitor(), 0, slices.Concat([]string{"verify", c.path}, lenient, u.visiting(v))...)
	if !sameProofs(got, c.report) {
		u.t.Fatalf("the certificate of %+v\nverifies as %+v", c.report, got)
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

func (u *upgrade) get(v *stored) string {
	u.t.Helper()
	return u.restore(u.new.shell, v.source, v.name)
}

// list checks that ls shows just the stored volumes, each as it was last changed.
func (u *upgrade) list() {
	u.t.Helper()
	listed := asJSON[[]client.VolumeInfo](u.new.shell, 0, "ls")
	if len(listed) != len(u.all()) {
		u.t.Fatalf("ls gives %+v, for %d volumes", listed, len(u.all()))
	}
	for _, v := range u.all() {
		matches := func(got client.VolumeInfo) bool {
			return got.Name == v.name && got.Scheme == v.scheme && got.Index == v.index &&
				got.Version == v.info.Version && got.Bytes == v.info.Bytes && got.EndSlot == v.info.EndSlot
		}
		if !slices.ContainsFunc(listed, matches) {
			u.t.Fatalf("ls gives %+v, without %+v", listed, v.info)
		}
	}
}

// readAll opens every volume, share and certificate.
func (u *upgrade) readAll() {
	u.step("everything is read")
	u.list()
	u.get(u.untouched)
	for _, v := range u.volumes {
		if files := u.new.run(0, "ls", v.name); !bytes.Contains(files, []byte("link -> folder/kept")) {
			u.t.Fatalf("%s lists as\n%s", v.name, files)
		}
		u.get(v)
		u.restore(u.new.visitor(), v.source, v.source+".share", "--network", u.net.NetworkFile())
		for _, c := range v.certificates {
			u.verify(v, c)
		}
	}
}

// auditAll audits as the owner, who opens every slot, and as a visitor with the release's receipts and keys.
func (u *upgrade) auditAll() {
	u.step("everything is audited")
	since := u.goesOn()
	u.knowsNeeded(u.untouched, u.format > 1)
	for _, v := range u.volumes {
		u.passing(u.new.shell, v, since, v.name, "--full")
		u.certify(u.new, v)

		certified := v.certificates[0].report
		args := append(u.visiting(v), v.source+".receipt", "--to", fmt.Sprint(certified.To))
		if got := anyVerdict(u.new.visitor(), args...); !sameProofs(got, certified) {
			u.t.Fatalf("the release certified %+v\nand an audit of those slots gives %+v", certified, got)
		}
	}
}

func (u *upgrade) put(writer edition) {
	for _, v := range u.volumes {
		u.edit(v)
		put := asJSON[client.PutResult](writer.shell, 0, "put", v.source)
		if !put.Changed || put.Version <= v.info.Version {
			u.t.Fatalf("an update of %+v gave %+v", v.info, put)
		}
		v.info = put.VolumeInfo
	}
}

func (u *upgrade) extend() {
	u.step("the volumes are extended")
	for _, v := range u.volumes {
		before := v.info
		v.info = asJSON[client.VolumeInfo](u.new.shell, 0, "extend", v.name, "--for", "1d")
		if v.info.EndSlot <= before.EndSlot {
			u.t.Fatalf("extending %+v gave %+v", before, v.info)
		}
	}
	u.list()
}

// repair deletes a node's chunks. It repairs all volumes but the first by name, and leaves the rest to watch.
func (u *upgrade) repair() {
	u.step("the volumes are repaired")
	const victim = "storage-0"
	check(u.t, u.net.Stop(u.t.Context(), victim))
	for _, path := range must.Get(filepath.Glob(filepath.Join(u.net.Home(victim), "chunks/*/*/*"))) {
		check(u.t, os.Remove(path))
	}
	check(u.t, u.net.Start(u.t.Context(), victim))
	u.goesOn()
	for _, v := range u.volumes[1:] {
		result := asJSON[client.RepairResult](u.new.shell, 0, "repair", v.name)
		if result.Rebuilt == 0 || len(result.Moves) > 0 {
			u.t.Fatalf("the repair gave %+v", result)
		}
	}
	u.new.run(0, "watch", "--once")
	for _, v := range u.all() {
		result := asJSON[client.RepairResult](u.new.shell, 0, "repair", v.name)
		if result.Rebuilt > 0 {
			u.t.Fatalf("chunks of %s were still missing: %+v", v.name, result)
		}
		u.get(v)
	}
}

// takeOver puts to each volume of a release that keeps snapshots, none of which may go or change.
func (u *upgrade) takeOver() {
	u.step("the release's volumes are updated")
	for _, v := range u.volumes {
		before := u.get(v)
		earlier := snapshotsOf(u.new.shell, v.name)
		if len(earlier) != 2 {
			u.t.Fatalf("the release's two puts left the snapshots %+v", earlier)
		}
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
	}
}

// convert puts to each of the release's volumes, which converts it to format 2.
func (u *upgrade) convert() {
	u.step("the release's volumes are converted")
	for _, v := range u.volumes {
		before := u.get(v)
		u.edit(v)
		code, stdout, stderr := u.new.try("put", v.source)
		announced := strings.Contains(stderr, "converting") && bytes.Contains(stdout, []byte("Converted"))
		if code != exitDone || !announced || !bytes.Contains(stdout, []byte("0 added, 1 changed, 0 removed")) {
			u.t.Fatalf("exit code %d\n%s%s", code, stdout, stderr)
		}
		u.wantConverted(v, before)
	}
}

// wantConverted checks both snapshots, for the owner and for whoever has the release's share.
func (u *upgrade) wantConverted(v *stored, before string) {
	u.t.Helper()
	again := asJSON[client.PutResult](u.new.shell, 0, "put", v.source)
	snapshots := snapshotsOf(u.new.shell, v.name)
	v.info = again.VolumeInfo
	if again.Changed || again.Converted || again.Format != 2 || len(snapshots) != 2 {
		u.t.Fatalf("another put gave %+v, with the snapshots %+v", again, snapshots)
	}
	u.get(v)
	u.restore(u.new.shell, before, v.name, "--snapshot", snapshots[0].ID)
	u.restore(u.new.visitor(), before, v.source+".share", "--network", u.net.NetworkFile(), "--snapshot", snapshots[0].ID)
	u.new.run(0, "check", v.name, "--read-data")
}

// killConversions cuts conversions off before they send anything, halfway, and once the new version is signed.
func (u *upgrade) killConversions() {
	u.step("conversions are killed")
	large, small := u.large, u.small
	u.large, u.small = nil, nil
	memory := filepath.Join(u.new.home, "client-*")

	before := u.get(large)
	u.edit(large)
	u.killPut(large, before, filepath.Join(memory, "*.journal"), 1)
	u.killPut(large, before, filepath.Join(u.net.Home("storage-0"), "chunks/*/*/*"), largeSize/2*3/5, "--limit-upload", "20MiB")
	rerun := asJSON[client.PutResult](u.new.shell, 0, "put", large.source)
	u.t.Log("the rerun uploads", rerun.Uploaded)
	if !rerun.Converted || rerun.Uploaded > largeSize*3/2*9/10 {
		u.t.Fatalf("the rerun gave %+v", rerun)
	}
	u.wantConverted(large, before)
	u.new.run(0, "rm", large.name)

	before = u.get(small)
	u.edit(small)
	// The home's record grows by the signed update, just before that is submitted.
	u.killPut(small, before, filepath.Join(memory, "*.volume"), 500)
	u.new.run(0, "put", small.source)
	u.wantConverted(small, before)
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
	}
}

func (u *upgrade) remove() {
	u.step("the volumes are removed")
	u.new.run(0, "rm", u.untouched.name)
	u.untouched = nil
	for len(u.volumes) > 0 {
		v := u.volumes[0]
		u.new.run(0, "rm", v.name)
		u.volumes = u.volumes[1:]
		u.list()
		// A removed volume keeps its past, from before its conversion too.
		u.passing(u.new.shell, v, 0, v.name, "--to", fmt.Sprint(v.certificates[0].report.To))
	}
}

func (u *upgrade) checkHomes() {
	u.step("every home is checked")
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
