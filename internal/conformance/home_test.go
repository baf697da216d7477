package conformance

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/latest"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The fixture is the homes of a small network that was stopped, with the files that its owner exported.
func TestOldHomesGoOn(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(filepath.Join(fixtures, "net"))); err != nil {
		t.Fatal(err)
	}
	var bootstrap []string
	open := func(name string) *node.Home {
		home := must(node.Open(filepath.Join(dir, name)))
		home.Network.Bootstrap = bootstrap
		return home
	}
	for _, name := range []string{"time-0", "storage-0"} {
		home := open(name)
		if found := must(home.Check(ctx, false)); !found.Clean || found.Slots == 0 {
			t.Fatalf("%s: %+v", name, found)
		}
		config := must(home.Config())
		config.Listen, config.HTTP = []string{"/ip4/127.0.0.1/tcp/0"}, ""
		n := must(home.Start(ctx, config, node.RunOptions{}))
		defer n.Close()
		bootstrap = append(bootstrap, n.Status().Addresses...)
	}

	owner := must(open("owner").Client(client.Config{}))
	defer owner.Close()
	for _, snapshot := range []*client.Snapshot{
		must(owner.Open(ctx, "docs")), must(owner.OpenShare(ctx, must(node.Load(filepath.Join(dir, "docs.share"), client.ParseShare)))),
	} {
		var contents strings.Builder
		if must(snapshot.Copy(ctx, &contents, "sub/b.txt")); contents.String() != "second version\n" || len(snapshot.Files()) != 4 {
			t.Fatalf("%q in %+v", contents.String(), snapshot.Files())
		}
	}
	must(owner.Extend(ctx, "docs", time.Hour))
	for proving := false; !proving; latest.Sleep(ctx, 100*time.Millisecond) {
		deal := must(owner.Audit(ctx, "docs", audit.Options{Samples: 10})).Deals[0]
		proving = len(deal.Outages) == 0 || deal.Outages[len(deal.Outages)-1].To < deal.To
	}
	must(owner.PutReader(ctx, "docs", strings.NewReader("third version"), client.PutOptions{}))

	fresh := must(must(node.Prepare(t.TempDir(), nil)).Join(open("owner").Network, node.Config{}))
	if head := must(fresh.Import(ctx, filepath.Join(dir, "ledger.car"))); head.Size == 0 {
		t.Error("the exported ledger is empty")
	}
}
