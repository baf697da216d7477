package acceptance

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// figures leaves out of a report what depends on how it was checked.
func figures(r *audit.Report) []any {
	all := []any{r.From, r.To, r.Coverage, r.Margin, r.LeastMargin, *r.Needed}
	for _, d := range r.Deals {
		all = append(all, d.Deal, d.Current, d.Slots, d.Proven, len(d.Outages))
	}
	return all
}

func TestALedgerIsUpgradedAndRetunedWhileItRuns(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 3, Storage: 2, Period: quick, Format: ledger.Format})
	admin, owner, data := c.Home(testnet.AdminHome), c.owner(), noise(1, 3000)
	put(t, owner, "v", data)
	c.Stop("storage-0")
	c.AwaitSlots(2)
	c.Start("storage-0")
	c.AwaitSlots(2)
	receipt := must.Get(owner.Receipt(t.Context(), "v"))
	if _, err := owner.Audit(t.Context(), "v", lenient()); !errors.Is(err, audit.ErrNeedsUpgrade) {
		t.Error("an audit under format 1:", err)
	}
	if _, err := admin.Retune(t.Context(), 9, node.AdminOptions{}); !errors.Is(err, fault.ErrInput) {
		t.Error("a retune under format 1:", err)
	}

	head := must.Get(admin.Upgrade(t.Context(), node.AdminOptions{}))
	if again := must.Get(admin.Upgrade(t.Context(), node.AdminOptions{})); !head.Tallied() || len(again.Tip.Amendments) != 1 {
		t.Fatalf("%+v", again.Tip)
	}
	for _, leaves := range []uint64{1 << 14, 1 << 40} {
		if _, err := admin.Retune(t.Context(), leaves, node.AdminOptions{Force: leaves == 1<<40}); !errors.Is(err, fault.ErrInput) {
			t.Fatalf("%d leaves: %v", leaves, err)
		}
	}
	data = noise(2, 3000)
	put(t, owner, "v", data)
	c.Stop(c.leader())
	must.Get(admin.Retune(t.Context(), 9, node.AdminOptions{}))
	last := awaitProving(t, owner, "v")
	wantBack(t, owner, "v", data)

	early := lenient()
	early.To = audit.AtSlot(head.Charter.FirstTallied() - 1)
	before := must.Get(owner.AuditReceipt(t.Context(), receipt, early))
	if !slices.ContainsFunc(before.Deals, func(d audit.DealReport) bool { return len(d.Outages) > 0 }) {
		t.Errorf("the outage before the upgrade is not reported: %+v", before)
	}
	for to, want := range map[uint64]*audit.Report{before.To: before, last.To: last} {
		for name, options := range map[string]audit.Options{"quick": {Quick: true}, "sampled": {Samples: 3}, "full": {Samples: audit.AllSlots}} {
			options.To, options.Certify = audit.AtSlot(to), true
			live := must.Get(c.Client(client.Config{}).AuditReceipt(t.Context(), receipt, options))
			for _, got := range []*audit.Report{live, must.Get(audit.Verify(c.Network.Genesis, live.Certificate, time.Now(), options))} {
				if !reflect.DeepEqual(figures(got), figures(want)) || got.Quick != options.Quick || !got.Tallied {
					t.Errorf("%s, to slot %d:\n%+v\n%+v", name, to, got, want)
				}
			}
		}
	}
	for _, name := range c.Running() {
		if status := c.status(name); status.Format != ledger.NewestFormat || status.WorkLeaves != 9 || status.SyncError != "" {
			t.Errorf("%s: %+v", name, status)
		}
	}
	l := must.Get(node.OpenRemoteLedger(t.Context(), c.Network))
	defer l.Close()
	check(t, l.Replay(t.Context(), func(*ledger.Slot) error { return nil }))
}

func TestUpgradeRefusesWhileATimeNodeIsSilent(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 3, Period: quick, Format: ledger.Format})
	silent := c.id("time-2")
	c.Stop("time-2")

	admin := c.Home(testnet.AdminHome)
	_, err := admin.Upgrade(t.Context(), node.AdminOptions{})
	if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), silent.String()) {
		t.Fatal(err)
	}
	c.AwaitSlots(2)
	if format := c.status("time-0").Format; format != ledger.Format {
		t.Fatal("it was upgraded all the same, to format", format)
	}
	if head := must.Get(admin.Upgrade(t.Context(), node.AdminOptions{Force: true})); !head.Tallied() {
		t.Fatalf("%+v", head.Tip)
	}
}

// A futureLedger has admitted an upgrade to a format that this build does not know.
type futureLedger struct{ *sim.Chain }

func newFutureLedger() futureLedger {
	g := sim.NewGenesis()
	g.PeriodMS = 400
	c := sim.New(g)
	amendment, contents := c.Amendment(1), c.Contents()
	amendment.Format++
	amendment.Sign(g.ID(), sim.Key("admin"))
	contents.Amendments = []ledger.Amendment{amendment}
	c.PushAs(c.State.Seal(contents), c.State.WithHistory(contents.Amendments, nil))
	return futureLedger{c}
}

func TestABuildThatIsTooOldStopsAndSaysWhatToDo(t *testing.T) {
	t.Parallel()
	future := newFutureLedger()
	network := &p2p.Network{Genesis: future.Genesis}
	peer := host(t, network, p2p.RoleTime, nil)
	peer.ServeEvidence(future)
	network.Bootstrap = peer.Addresses()
	home := must.Get(must.Get(node.Prepare(t.TempDir(), nil)).Join(network, node.Config{}))
	config := must.Get(home.Config())
	check(t, errors.Join(config.Set("role", "storage"), config.Set("http", "127.0.0.1:0"), config.Set("listen", "/ip4/127.0.0.1/tcp/0")))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	stopped := must.Get(home.Start(ctx, config, node.RunOptions{Log: slog.New(slog.DiscardHandler)})).Wait()
	visitor := must.Get(client.New(client.Config{Network: network}))
	defer visitor.Close()
	_, refused := visitor.Head(t.Context())
	for _, err := range []error{stopped, refused} {
		if !errors.Is(err, codec.ErrNewer) || !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), "format 3 from slot 1 on") {
			t.Error(err)
		}
	}
}

func TestWatchSamplesFirstAndThenAuditsQuickly(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner := c.owner()
		put(t, owner, "v", noise(1, 100))
		awaitProving(t, owner, "v")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var audits []bool
		log := slog.New(slog.NewTextHandler(writerFunc(func(line []byte) {
			if bytes.Contains(line, []byte("msg=audited")) {
				if audits = append(audits, bytes.Contains(line, []byte("quick=true"))); len(audits) == 3 {
					cancel()
				}
			}
		}), nil))
		check(t, owner.Watch(ctx, client.WatchOptions{Every: quick, Log: log}))
		if !reflect.DeepEqual(audits, []bool{false, true, true}) {
			t.Error(audits)
		}
	})
}

func TestWatchRepairsThoughNoSampleCanBeOpened(t *testing.T) {
	t.Parallel()
	c, secret := planned(t, testnet.Plan{Time: 1, Storage: 2, Period: quick}), client.NewSecret()
	c.StartAll("http", "0")
	proxy := httputil.NewSingleHostReverseProxy(must.Get(url.Parse(c.status("time-0").HTTP)))
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := must.Get(io.ReadAll(r.Body))
		if query, _ := codec.Decode[ledger.Query](body); slices.ContainsFunc(query.Wants, func(want ledger.Want) bool { return want.Work > 0 }) {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	}))
	defer gateway.Close()
	owner, data := c.Client(client.Config{Secret: &secret}), noise(1, 1000)
	put(t, owner, "v", data)
	awaitProving(t, owner, "v")
	c.overwrite("storage-0")
	if err := c.Client(client.Config{Secret: &secret, Gateway: gateway.URL}).Tend(t.Context(), client.WatchOptions{}); !errors.Is(err, audit.ErrUnopened) {
		t.Error(err)
	}
	c.Stop("storage-1")
	wantBack(t, owner, "v", data)
}

type writerFunc func([]byte)

func (w writerFunc) Write(data []byte) (int, error) {
	w(data)
	return len(data), nil
}
