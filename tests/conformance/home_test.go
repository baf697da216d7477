package conformance

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
)

// startHomes runs the nodes whose homes are in dir on new ports, and returns a way to open any home there.
func startHomes(ctx context.Context, t *testing.T, dir string) (open func(name string) *node.Home) {
	var bootstrap []string
	open = func(name string) *node.Home {
		home := must.Get(node.Open(filepath.Join(dir, name)))
		home.Network.Bootstrap = bootstrap
		return home
	}
	for _, name := range []string{"time-0", "storage-0"} {
		home := open(name)
		config := must.Get(home.Config())
		config.Listen, config.HTTP = []string{"/ip4/127.0.0.1/tcp/0"}, ""
		n := must.Get(home.Start(ctx, config, node.RunOptions{}))
		t.Cleanup(func() { _ = n.Close() })
		bootstrap = append(bootstrap, n.Status().Addresses...)
	}
	return open
}

// convert puts to a volume of format 1, whose contents must become its first snapshot.
func convert(ctx context.Context, t *testing.T, owner *client.Client, name string) {
	t.Helper()
	before := describe(ctx, must.Get(owner.Open(ctx, name)))
	put := must.Get(owner.PutReader(ctx, name, strings.NewReader("next version"), client.PutOptions{}))
	if !put.Converted || put.Format != 2 || put.Snapshots != 2 {
		t.Fatalf("%+v", put)
	}
	history := must.Get(owner.History(ctx, name))
	first := must.Get(history.Snapshot(client.Selector{ID: history.Snapshots()[0].ID}))
	if after := describe(ctx, first); after != before {
		t.Errorf("%s held\n%sand its first snapshot holds\n%s", name, before, after)
	}
}

// describe lists a snapshot's entries, with the hash of each file.
func describe(ctx context.Context, s *client.Snapshot) string {
	var lines strings.Builder
	for file, err := range s.Walk(ctx) {
		file = must.Get(file, err)
		fmt.Fprintf(&lines, "%q %v %s", file.Path, file.Mode, file.Modified.UTC().Format(time.RFC3339Nano))
		if file.Mode.IsRegular() {
			sum := sha256.New()
			must.Get(s.Copy(ctx, sum, file.Path))
			fmt.Fprintf(&lines, " %d %x", file.Size, sum.Sum(nil))
		} else if file.Target != "" {
			fmt.Fprintf(&lines, " -> %q", file.Target)
		}
		lines.WriteByte('\n')
	}
	return lines.String()
}

// The fixture is the homes of a small network that was stopped, with the files that its owner exported.
func TestOldHomesGoOn(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(filepath.Join(fixtures, "net"))); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"time-0", "storage-0"} {
		if found := must.Get(must.Get(node.Open(filepath.Join(dir, name))).Check(ctx, false)); !found.Clean || found.Slots == 0 {
			t.Fatalf("%s: %+v", name, found)
		}
	}
	open := startHomes(ctx, t, dir)
	owner := must.Get(open("owner").Client(client.Config{}))
	defer owner.Close()
	share := must.Get(node.Load(filepath.Join(dir, "docs.share"), client.ParseShare))
	for _, snapshot := range []*client.Snapshot{must.Get(owner.Open(ctx, "docs")), must.Get(owner.OpenShare(ctx, share))} {
		var contents strings.Builder
		if must.Get(snapshot.Copy(ctx, &contents, "sub/b.txt")); contents.String() != "second version\n" || len(snapshot.Files()) != 4 {
			t.Fatalf("%q in %+v", contents.String(), snapshot.Files())
		}
	}
	must.Get(owner.Extend(ctx, "docs", time.Hour))
	key := must.Get(node.Load(filepath.Join(dir, "delegated.auditor"), client.ParseAuditorKey))
	for _, name := range []string{"delegated", "segmented"} {
		certificate := must.Get(os.ReadFile(filepath.Join(dir, name+".cert")))
		options := audit.Options{Samples: 1, Key: key.Verifier()}
		if report := must.Get(audit.Verify(open("owner").Network.Genesis, certificate, time.Now().AddDate(99, 0, 0), options)); report.Verdict != audit.Pass || report.Deals[0].Proven == 0 {
			t.Errorf("%+v", report)
		}
		convert(ctx, t, owner, name)
	}
	must.Get(owner.Revoke(ctx, "delegated"))
	convert(ctx, t, owner, "docs")
	if snapshots := must.Get(owner.SharedHistory(ctx, share)).Snapshots(); len(snapshots) != 2 {
		t.Errorf("the share shows %+v", snapshots)
	}
	if volumes := must.Get(owner.List(ctx)); len(volumes) < 3 {
		t.Errorf("the volumes are %+v", volumes)
	}
	must.Get(owner.Repair(ctx, "docs", client.RepairOptions{}))

	// Only an audit needs the upgrade, and it then covers the slots before it too.
	receipt := must.Get(owner.Receipt(ctx, "docs"))
	if _, err := owner.AuditReceipt(ctx, receipt, audit.Options{Samples: 10}); !errors.Is(err, audit.ErrNeedsUpgrade) {
		t.Errorf("an audit before the upgrade: %v", err)
	}
	upgraded := must.Get(open("time-0").Upgrade(ctx, node.AdminOptions{}))
	report := must.Get(owner.AuditReceipt(ctx, receipt, audit.Options{Samples: 10}))
	if report.From >= upgraded.Charter.FirstTallied() || report.Deals[0].Proven == 0 {
		t.Errorf("the receipt from before the upgrade: %+v", report)
	}
	for _, name := range []string{"docs", "delegated", "segmented"} {
		for proving := false; !proving; latest.Sleep(ctx, 100*time.Millisecond) {
			deal := must.Get(owner.Audit(ctx, name, audit.Options{Samples: 10})).Deals[0]
			proving = deal.False == 0 && (len(deal.Outages) == 0 || deal.Outages[len(deal.Outages)-1].To < deal.To)
		}
	}

	fresh := must.Get(must.Get(node.Prepare(t.TempDir(), nil)).Join(open("owner").Network, node.Config{}))
	if head := must.Get(fresh.Import(ctx, filepath.Join(dir, "ledger.car"))); head.Size == 0 {
		t.Error("the exported ledger is empty")
	}
}
