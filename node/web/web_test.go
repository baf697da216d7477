package web

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/keeper"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/timenode"
)

const hostile = "<script>alert(1)</script>\x1b[2J\u202e"

type site struct {
	*testing.T
	chain  *sim.Chain
	config Config
	deal   string
}

// newSite has every optional field set, and hostile text wherever someone else's can appear.
func newSite(t *testing.T) *site { return newSiteOn(t, sim.NewGenesis()) }

func newSiteOn(t *testing.T, g *ledger.Genesis) *site {
	g.Name = hostile
	chain := sim.New(g)
	chain.Quorum = quorum.Quorum{Nodes: 1, Needed: 1}
	var updates []ledger.Update
	for i := range pageSize + 2 {
		updates = append(updates, chain.Update(fmt.Sprint(i), 99, map[string]ledger.Labels{"idle": sim.Extent("x", 1)}))
	}
	chain.Admit(append(updates, chain.Update("v", 99, map[string]ledger.Labels{"a": sim.Extent("a", 1)}))...)
	chain.Run(2, "idle", "a")
	chain.Amend(g.WorkLeaves, "idle")
	chain.Run(1, "idle")
	chain.Change(false, "time", "second")
	db := must.Get(store.Open(filepath.Join(t.TempDir(), "ledger.db"), g))
	t.Cleanup(func() { db.Close() })
	if err := db.Append(archive.Batch{Slots: chain.Slots, Head: chain.Head()}); err != nil {
		t.Fatal(err)
	}
	status := func() *health.Status {
		s := &health.Status{
			Running: true, Role: p2p.RoleStorage, Peer: sim.ID("a"), Network: hostile, Started: time.Now(), HeadTime: chain.Now(), TimeNodes: g.TimeNodes,
			SyncError: hostile, Conflicts: []string{hostile}, Addresses: []string{hostile}, Peers: []p2p.Peer{{Role: p2p.RoleTime, Address: hostile, LatencyMS: 1}},
			Reachability: p2p.Reachability{State: p2p.ReachNone, SeenAs: hostile}, Time: &timenode.Status{Failure: hostile},
			Storage: &storagenode.Status{Capacity: 1, DiskError: hostile, Damage: []storagenode.Damage{{}}, Round: storagenode.Round{Deals: 1, Problem: hostile}},
		}
		upkeep := keeper.Upkeep{Rebuilt: 7, Moved: 1, Repaired: chain.Now()}
		kept := keeper.Volume{ID: sim.Volume("v"), Upkeep: upkeep, Margin: -1, Repairing: true, Ends: chain.Now(), MandateEnds: chain.Now()}
		kept.Problem, s.Storage.Leaving, s.Storage.Deals = hostile, true, 2
		s.Keeper = &keeper.Status{Upkeep: upkeep, Volumes: slices.Repeat([]keeper.Volume{kept}, pageSize+1)}
		s.Diagnose(g, time.Now())
		return s
	}
	return &site{t, chain, Config{Status: status, Store: db, Hosts: []string{"node.example.org"}}, chain.Deal("v", "a").ID.String()}
}

func serve(handler http.Handler, method, url string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(method, url, nil))
	return response
}

func (s *site) get(path string, status int) string {
	s.Helper()
	response := serve(New(s.config), "GET", "http://127.0.0.1"+path)
	if response.Code != status {
		s.Fatalf("%s: status %d, want %d\n%s", path, response.Code, status, response.Body)
	}
	return response.Header().Get("Location") + response.Body.String()
}

func TestPagesKeepOthersTextAsText(t *testing.T) {
	s := newSite(t)
	for path, want := range map[string]string{
		"/": "needs attention", "/deals": "Page 1 of 2", "/deals?page=9": "Page 2 of 2", "/deals?q=%3Cscript%3Ealert(1)%1b": "0 in force",
		"/deals?q=" + sim.ID("a").Short(): "1 in force", "/deals/" + s.deal: "slots 1 to 2", "/deals/" + s.deal + "/audit": "3 of 5 slots",
		"/deals/" + s.deal + "?": "The volume did not pass", "/deals/" + s.deal + "/audit?quick=true": "tallies alone", "/slots/3": "An amendment",
		"/slots": "6 slots", "/slots/0": "Revision 0", "/slots/5?page=2": "A roster", "/live.js": "refresh", "/style.css": "--page",
	} {
		page := s.get(path, http.StatusOK)
		if !strings.Contains(page, want) || strings.Contains(page, "<script>alert") || strings.ContainsAny(page, "\x1b\u202e") || strings.Contains(page, "://") {
			t.Errorf("%s lacks %q, lets text out, or loads from outside:\n%s", path, want, page)
		}
	}
	for _, path := range []string{"/slots/6", "/slots/%3Cb%3E", "/deals/x", "/deals/" + strings.Repeat("0", 64), "/nowhere", "/search?q=" + ledger.CID{}.String()} {
		s.get(path, http.StatusNotFound)
	}
	for query, want := range map[string]string{
		"3": "/slots/3", s.deal: "/deals/" + s.deal, "//evil.example": "/deals?q=%2F%2Fevil.example",
		s.chain.Slots[4].Outline.Header.CID().String(): "/slots/4", s.chain.Deal("v", "a").CID.String(): "/slots/0",
	} {
		if got := s.get("/search?q="+query, http.StatusFound); !strings.HasPrefix(got, want) {
			t.Errorf("searching %s leads to %s", query, got)
		}
	}
}

func TestADealShowsWhetherItsVolumeIsProven(t *testing.T) {
	s := newSite(t)
	s.chain.Quorum = quorum.Quorum{Nodes: 3, Needed: 2}
	s.chain.Admit(s.chain.Update("coded", 99, map[string]ledger.Labels{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1), "c": sim.Extent("c", 1)}))
	for _, absent := range [][]string{{"b"}, {"b", "c"}} {
		s.chain.Run(1, absent...)
		if err := s.config.Store.Append(archive.Batch{Slots: s.chain.Slots[s.config.Store.View().Signed():], Head: s.chain.Head()}); err != nil {
			t.Fatal(err)
		}
		path, short := "/deals/"+s.chain.Deal("coded", "a").ID.String(), len(absent) == 2
		if page := s.get(path, http.StatusOK); !strings.Contains(page, fmt.Sprintf("needs 2 of its 3 nodes, and %d answered", 3-len(absent))) || strings.Contains(page, "volume unproven") != short {
			t.Errorf("without %s:\n%s", absent, page)
		}
		if page := s.get(path+"/audit", http.StatusOK); strings.Contains(page, "nothing shows that it can be restored") != short {
			t.Errorf("without %s:\n%s", absent, page)
		}
	}
}

// entrust adds a volume with a lock and a keeper, which has moved one share. It returns the deal that closed, and the one that took over.
func (s *site) entrust() (closed, opened string) {
	type shares = map[string]ledger.Labels
	c, a := s.chain, sim.Extent("a", 1)
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	custody := ledger.Custody{Lock: ledger.Lock{Version: 1, Until: 50}, Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 99, Grace: 1}}}
	c.Admit(c.Entrust(c.Update("kept", 99, shares{"x": a, "y": sim.Extent("b", 1)}), custody))
	closed = c.Deal("kept", "x").ID.String()
	move := c.Kept("keeper", "kept", 99, shares{"x": nil, "z": a})
	for i := range move {
		if terms := &move[i].Terms; terms.Closes() {
			terms.Cause = ledger.Cause{Notice: ledger.GiveNotice(c.Genesis.ID(), c.Deal("kept", "x").CID, sim.Key("x"))}
		}
	}
	c.Sign(move)
	c.Admit(move)
	c.Run(1, "idle")
	if err := s.config.Store.Append(archive.Batch{Slots: c.Slots[s.config.Store.View().Signed():], Head: c.Head()}); err != nil {
		s.Fatal(err)
	}
	return closed, c.Deal("kept", "z").ID.String()
}

func TestPagesShowKeepersLocksAndLeaving(t *testing.T) {
	s := newSite(t)
	closed, opened := s.entrust()
	keeper := sim.ID("keeper")
	for path, parts := range map[string][]string{
		"/":        {"is leaving, and has 2 deals left", "7 chunks rebuilt, 1 share moved, 0 renewals", ">repairing<", "lists all 26"},
		"/metrics": {"stornad_keeper_least_margin -1", "stornad_keeper_problem_volumes 26", "stornad_keeper_rebuilt_chunks_total 7", "stornad_leaving 1"},
		"/deals?q=" + sim.Volume("kept").Alias.String()[:12]: {"2 in force", ">kept<", ">locked<", ">replacement<"},
		"/deals/" + closed: {">replaced<", `id="replaced-by"><a href="/deals/` + opened, "closes the deal, by keeper " + keeper.Short()},
		"/deals/" + opened: {`id="replaces"><a href="/deals/` + closed, keeper.String(), "(slot 50)", "a grace of 24 slots"},
		"/deals/" + s.chain.Deal("kept", "y").ID.String(): {"1 of the volume’s deals was replaced"},
	} {
		page := s.get(path, http.StatusOK)
		for _, part := range parts {
			if !strings.Contains(page, part) {
				t.Errorf("%s lacks %q:\n%s", path, part, page)
			}
		}
	}
	if page := s.get("/deals/"+s.deal, http.StatusOK); regexp.MustCompile(`(?i)keeper|>kept<|\block|replace`).MatchString(page) {
		t.Errorf("a plain deal:\n%s", page)
	}
}

func TestOnlyEvidenceIsOpenToOtherOrigins(t *testing.T) {
	s := newSite(t)
	handler := New(s.config)
	for path, open := range map[string]bool{
		"/api/v1/evidence/tip": true, "/api/v1/evidence/claim": true, "/api/v1/evidence/open": true,
		"/api/v1/evidence/../status": false, "/api/v1/status": false, "/api/v1/deals/" + s.deal: false, "/metrics": false, "/": false,
	} {
		for _, method := range []string{"OPTIONS", "GET", "POST"} {
			response := serve(handler, method, "http://localhost"+path)
			if allowed := response.Header().Get("Access-Control-Allow-Origin") == "*"; allowed != open || method == "OPTIONS" && open != (response.Code == 204) {
				t.Errorf("%s %s: status %d, %v", method, path, response.Code, response.Header())
			}
		}
	}
}

func TestGuards(t *testing.T) {
	s := newSite(t)
	handler := New(s.config)
	for _, test := range []struct {
		method, url string
		status      int
	}{
		{"GET", "http://localhost:4738/healthz", 200}, {"GET", "http://[::1]/healthz", 200}, {"GET", "http://Node.Example.org/healthz", 200},
		{"GET", "http://rebound.example/api/v1/status", 421}, {"GET", "http://localhost/readyz", 503}, {"DELETE", "http://localhost/deals/" + s.deal, 405},
		{"POST", "http://localhost/api/v1/evidence/open", 400},
		{"GET", "http://localhost/deals/" + s.deal + "/audit", 200}, {"GET", "http://localhost/api/v1/deals/" + s.deal + "/certificate", 200},
		{"GET", "http://localhost/deals/" + s.deal + "/audit", 429},
	} {
		if response := serve(handler, test.method, test.url); response.Code != test.status {
			t.Errorf("%s %s: status %d, want %d", test.method, test.url, response.Code, test.status)
		}
	}
}

func TestTheCertificateVerifies(t *testing.T) {
	s := newSite(t)
	report, err := audit.Verify(s.chain.Genesis, []byte(s.get("/api/v1/deals/"+s.deal+"/certificate", 200)), time.Now(), audit.DefaultOptions())
	if err != nil || report.ID != sim.Volume("v") || report.Deals[0].Proven != 3 {
		t.Fatalf("%+v, %v", report, err)
	}
}

func TestAGatewayIsOnlyAPeer(t *testing.T) {
	s := newSite(t)
	honest := New(s.config)
	for name, handler := range map[string]http.HandlerFunc{
		"honest": honest.ServeHTTP,
		"lying": func(w http.ResponseWriter, r *http.Request) {
			response := httptest.NewRecorder()
			honest.ServeHTTP(response, r)
			if body := response.Body.Bytes(); strings.HasSuffix(r.URL.Path, "open") {
				body[len(body)-1]++
			}
			_, _ = response.Body.WriteTo(w)
		},
		"redirecting": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "" {
				http.Redirect(w, r, r.URL.Path+"?moved", http.StatusTemporaryRedirect)
			} else {
				honest.ServeHTTP(w, r)
			}
		},
	} {
		server := httptest.NewServer(handler)
		auditor := must.Get(client.New(client.Config{Network: &p2p.Network{Genesis: s.chain.Genesis}, Gateway: server.URL}))
		if _, err := auditor.AuditReceipt(t.Context(), s.chain.Receipt("v"), audit.DefaultOptions()); (err == nil) != (name == "honest") {
			t.Errorf("%s: %v", name, err)
		}
		auditor.Close()
		server.Close()
	}
}

type schema struct {
	Ref        string `json:"$ref"`
	Type       any
	Required   []string
	Properties map[string]*schema
	Items      *schema
}

func TestTheOpenAPIFileMatchesTheRoutes(t *testing.T) {
	s := newSite(t)
	_, kept := s.entrust()
	var spec struct {
		Paths map[string]map[string]struct {
			Responses map[string]struct {
				Content map[string]struct{ Schema *schema }
			}
		}
		Components struct{ Schemas map[string]*schema }
	}
	if err := json.Unmarshal([]byte(s.get("/api/v1/openapi.json", 200)), &spec); err != nil {
		t.Fatal(err)
	}
	var conform func(where string, value any, want *schema)
	conform = func(where string, value any, want *schema) {
		if want != nil && want.Ref != "" {
			want = spec.Components.Schemas[filepath.Base(want.Ref)]
		}
		kinds := map[string]string{"string": "string", "bool": "boolean", "float64": "integer|number", "<nil>": "null", "[]interface {}": "array", "map[string]interface {}": "object"}
		if want == nil || !regexp.MustCompile(kinds[fmt.Sprintf("%T", value)]).MatchString(fmt.Sprint(want.Type)) {
			t.Errorf("%s is %T, which the file does not say", where, value)
			return
		}
		items, _ := value.([]any)
		for _, item := range items {
			conform(where+"[]", item, want.Items)
		}
		fields, _ := value.(map[string]any)
		for name, field := range fields {
			conform(where+"."+name, field, want.Properties[name])
		}
		for _, name := range want.Required {
			if _, ok := fields[name]; !ok {
				t.Errorf("%s lacks %s", where, name)
			}
		}
	}
	var described []string
	for path, methods := range spec.Paths {
		for method, operation := range methods {
			described = append(described, strings.ToUpper(method)+" "+path)
			want := operation.Responses["200"].Content["application/json"].Schema
			for slot, deal := range map[string]string{"0": s.deal, "5": kept} {
				if want != nil {
					var value any
					_ = json.Unmarshal([]byte(s.get(strings.NewReplacer("{slot}", slot, "{deal}", deal).Replace(path), 200)), &value)
					conform(path, value, want)
				}
			}
		}
	}
	if routes := slices.Sorted(maps.Keys((&server{Config: s.config}).api())); !slices.Equal(routes, slices.Sorted(slices.Values(described))) {
		t.Errorf("the routes are %q, and the file has %q", routes, described)
	}
}

func TestEveryMetricInTheRulesAndTheGuideExists(t *testing.T) {
	metrics := newSite(t).get("/metrics", 200)
	for _, path := range []string{"../../packaging/alerts.yml", "../../docs/operators.md"} {
		names := regexp.MustCompile(`stornad_[a-z_]+`).FindAllString(string(must.Get(os.ReadFile(path))), -1)
		for _, name := range names {
			if !strings.Contains(metrics, "# TYPE "+name+" ") {
				t.Errorf("%s names %s", path, name)
			}
		}
		if len(names) == 0 {
			t.Errorf("%s names no metric", path)
		}
	}
}
