//go:build browser && linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/node/report"
)

func buildVerifier(t testing.TB) (url string) {
	path := filepath.Join(t.TempDir(), "verifier.html")
	if out, err := exec.Command("../../packaging/verifier.sh", path).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return "file://" + path
}

// A verifierPage is the page, with a record of every state that it has been in since the last drop.
type verifierPage struct{ browser }

// A shown is one of those.
type shown struct {
	State, Badge, Count string
	Passes              int
	MS                  float64 // since the drop
}

const recordStates = `{
	const main = document.querySelector("main"), text = selector => document.querySelector(selector)?.textContent ?? "";
	window.states = [];
	addEventListener("drop", () => { window.dropped = performance.now() }, true);
	new MutationObserver(() => states.push({
		State: main.dataset.state, Badge: text("#report .verdict .badge"), Passes: document.querySelectorAll("#report .pass").length,
		Count: text("#count:not([hidden])"), MS: performance.now() - window.dropped,
	})).observe(main, {subtree: true, childList: true, attributeFilter: ["data-state"]});
}`

func (b browser) openVerifier(url string) verifierPage {
	b.do(chromedp.Navigate(url))
	b.sees(`document.querySelector("main").dataset.state == "waiting"`)
	must.Get(chromedp.Run(b.ctx, chromedp.Evaluate[bool](recordStates+"; true")))
	return verifierPage{b}
}

// after waits until what act began has come to rest, and returns the states on the way.
func (p verifierPage) after(act func()) (states []shown) {
	p.read("states.length = 0")
	act()
	p.sees(`states.length > 0 && !["working", "provisional"].includes(states.at(-1).State)`)
	check(p.t, json.Unmarshal([]byte(p.read("JSON.stringify(states)")), &states))
	return states
}

func (p verifierPage) startDrop(paths ...string) {
	data := &input.DragData{Items: []*input.DragDataItem{}, DragOperationsMask: 1}
	for _, path := range paths {
		data.Files = append(data.Files, must.Get(filepath.Abs(path)))
	}
	for _, kind := range []input.DispatchDragEventType{"dragEnter", "dragOver", "drop"} {
		must.Get(chromedp.Call(p.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{Type: kind, X: 20, Y: 20, Data: data}))
	}
}

func (p verifierPage) drop(paths ...string) []shown { return p.after(func() { p.startDrop(paths...) }) }

func (p verifierPage) set(option, value string) {
	p.read(fmt.Sprintf(`document.querySelector("[name=%s]").value = %q`, option, value))
}

func (p verifierPage) text(selector string) string {
	return p.read(fmt.Sprintf("document.querySelector(%q).textContent", selector))
}

// Only when and how fast it was checked may differ, and how to check it again.
var ownToACheck = regexp.MustCompile(`checked in [^\n]*|Checked\d{4}-[^\n]*|(What you read here|This page is a summary)[^\n]*\n[^\n]*`)

// agrees drops a certificate, and holds the page to the command line: to its whole report, or to its one sentence.
func (p verifierPage) agrees(network, certificate string, flags ...string) (states []shown) {
	p.t.Helper()
	states = p.drop(certificate, network)
	last, written := states[len(states)-1].State, filepath.Join(p.t.TempDir(), "report.html")
	if last == "quick" {
		flags = append(flags, "--quick")
	}
	cmd := shell{t: p.t, home: p.t.TempDir()}.command(append([]string{"verify", filepath.Base(certificate), "--network", must.Get(filepath.Abs(network)), "--html", written}, flags...)...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = filepath.Dir(certificate), &stderr
	_ = cmd.Run()
	if document, err := os.ReadFile(written); err == nil {
		want := p.read(fmt.Sprintf(`new DOMParser().parseFromString(%s, "text/html").querySelector("main").textContent`, must.Get(json.Marshal(string(document)))))
		if got := p.text("#report"); last != "done" && last != "quick" || ownToACheck.ReplaceAllString(got, "") != ownToACheck.ReplaceAllString(want, "") {
			p.t.Errorf("%s is %s, and shows\n%s%s\nwhere verify wrote\n%s", certificate, last, p.text("#error"), got, want)
		}
		return states
	}
	said := strings.ReplaceAll(stderr.String(), filepath.Dir(must.Get(filepath.Abs(network)))+"/", "")
	if got := "stornad: " + p.text("#error p") + "\n"; got != said || last != map[int]string{exitFailed: "invalid", exitInput: "refused"}[cmd.ProcessState.ExitCode()] || p.text("#report") != "" {
		p.t.Errorf("%s is %s, and shows %q where verify ends with %d and %q", certificate, last, got, cmd.ProcessState.ExitCode(), said)
	}
	return states
}

// credulous lets a maker certify proofs that are false.
type credulous struct{}

func (credulous) VerifyProofs(statements []ledger.Statement) []error {
	return make([]error, len(statements))
}

// certify writes the network and the certificate of a volume on these nodes. If lie is set, the time nodes take one false proof.
func certify(t testing.TB, dir, name string, slots int, chunks uint32, lie bool, nodes ...string) (network, certificate string) {
	g := sim.NewGenesis()
	g.Name, g.WorkLeaves, g.ChainLength, g.Openings = name, 4, 4096, 4
	chain, shares := sim.New(g), map[string]ledger.Labels{}
	for _, node := range nodes {
		shares[node] = sim.Extent(node, chunks)
	}
	chain.Quorum = quorum.Quorum{Nodes: len(nodes), Needed: len(nodes) * 2 / 3}
	chain.Admit(chain.Update(name, 9999, shares))
	receipt := chain.Receipt(name)
	chain.Run(slots / 2)
	if chain.Run(2, nodes[0]); lie {
		contents := chain.Contents()
		contents.Answers[chain.Deal(name, nodes[1]).ID] = contents.Answers[chain.Deal(name, nodes[0]).ID]
		chain.Push(chain.State.Seal(contents))
	}
	chain.Run(slots / 2)
	options := audit.DefaultOptions()
	options.Certify, options.Proofs = true, credulous{}
	network, certificate = filepath.Join(dir, "network.json"), filepath.Join(dir, fmt.Sprint("lie-", lie, ".cert"))
	check(t, os.WriteFile(network, ledger.NetworkFile{Genesis: g}.Encode(), 0o644))
	check(t, os.WriteFile(certificate, must.Get(audit.Run(t.Context(), g, receipt, []audit.Peer{chain}, chain.Now(), options)).Certificate, 0o644))
	return network, certificate
}

// wantStages wants the quick result first, then progress, and no pass before the end.
func wantStages(t *testing.T, states []shown, last string) {
	t.Helper()
	quick := slices.IndexFunc(states, func(s shown) bool { return s.State == "provisional" && s.Badge == "provisional" })
	counted := slices.IndexFunc(states, func(s shown) bool { return s.Count != "" })
	early := slices.ContainsFunc(states, func(s shown) bool { return s.State != "done" && s.Passes > 0 })
	if quick < 0 || counted < quick || early || states[len(states)-1].State != last {
		t.Errorf("the page went through %+v", states)
	}
}

func TestTheVerifierPage(t *testing.T) {
	const first, second = "../../testdata/format-1/", "../../testdata/format-2/"
	name := "<img src=x onerror=window.broken=1>"
	if *screenshots != "" {
		name = "archive"
	}
	url, dir := buildVerifier(t), t.TempDir()
	network, honest := certify(t, dir, name, 60, 4, false, "a", "b", "c")
	open := func(t *testing.T) verifierPage { return newBrowser(t).openVerifier(url) }

	t.Run("fixtures", func(t *testing.T) {
		p := open(t)
		p.inspect("verifier-empty")
		p.agrees(first+"network.json", first+"whole.cert")
		if p.text("#report .verdict .badge") != "pass" && p.text("#report .verdict .badge") != "fail" {
			t.Error(p.text("main"))
		}
		p.set("samples", "3")
		p.agrees(first+"network.json", first+"part.cert", "--samples", "3")
		p.agrees(second+"network.json", second+"dated.cert", "--samples", "3")
		verdicts := must.Get(filepath.Glob(second + "verdicts/*.cert"))
		for _, certificate := range verdicts {
			g := sim.NewFormat1Genesis()
			if strings.Contains(certificate, "/new-") {
				g = sim.NewGenesis()
			}
			check(t, os.WriteFile(filepath.Join(dir, "simulated.json"), ledger.NetworkFile{Genesis: g}.Encode(), 0o644))
			states := p.agrees(filepath.Join(dir, "simulated.json"), certificate, map[bool][]string{true: {"--samples", "3"}}[strings.Contains(certificate, "sampled")]...)
			if want := map[bool]string{true: "quick", false: "done"}[strings.Contains(certificate, "quick")]; states[len(states)-1].State != want || len(verdicts) < 20 {
				t.Errorf("%s: %s", certificate, p.text("main"))
			}
			if strings.HasSuffix(certificate, "new-kept-quick.cert") {
				p.inspect("verifier-quick")
			}
		}
		if loaded := p.read(`performance.getEntriesByType("resource").map(r => r.name).filter(name => !name.startsWith("blob:"))`); loaded != "" {
			t.Error("the page loaded", loaded)
		}
	})

	t.Run("samples", func(t *testing.T) {
		p := open(t)
		wantStages(t, p.agrees(network, honest), "done")
		genesis := must.Get(ledger.ParseNetworkFile(must.Get(os.ReadFile(network)))).Genesis
		if p.text("#network-title") != name || p.text("#network-id") != genesis.ID().String() || !strings.Contains(p.text("#report h1"), name) {
			t.Error(p.text("main"))
		}
		p.inspect("verifier-pass")
		_, lying := certify(t, dir, name, 60, 4, true, "a", "b", "c")
		wantStages(t, p.agrees(network, lying), "invalid")
		p.inspect("verifier-fail")

		// A file that is dropped during a check gets none of that check's result.
		p.read("states.length = 0")
		p.startDrop(honest)
		p.sees(`states.some(s => s.Count)`)
		p.startDrop(lying)
		p.sees(`document.querySelector("main").dataset.state == "invalid"`)
		if p.read(`states.slice(states.findLastIndex(s => s.State == "working")).some(s => s.Passes > 0)`) != "false" {
			t.Error(p.read("JSON.stringify(states)"))
		}
	})

	t.Run("altered", func(t *testing.T) {
		p, whole := open(t), must.Get(os.ReadFile(honest))
		shell{t: t, home: t.TempDir()}.run(0, "verify", honest, "--network", network, "--html", filepath.Join(dir, "report.html"))
		page, flipped, resealed := must.Get(os.ReadFile(filepath.Join(dir, "report.html"))), bytes.Clone(whole), must.Get(codec.File[[]byte]{Kind: "certificate", Version: 3}.Decode(whole))
		flipped[len(whole)/2] ^= 1
		resealed[len(resealed)/2] ^= 1
		for file, contents := range map[string][]byte{
			"cut.cert": whole[:len(whole)/2], "flipped.cert": flipped, "empty.cert": nil, "photo.jpg": []byte("\xff\xd8\xff"), name: []byte("text"),
			"resealed.cert": codec.File[[]byte]{Kind: "certificate", Version: 3}.Encode(resealed), "newer.cert": codec.File[[]byte]{Kind: "certificate", Version: 9}.Encode(nil),
			"foreign.cert": must.Get(os.ReadFile(first + "whole.cert")), "cut.html": page[:len(page)-2000], "bare.html": bytes.Split(page, []byte("<script"))[0],
			"twice.html": append(bytes.Clone(page), page...), "large.cert": nil,
		} {
			path := filepath.Join(dir, file)
			if check(t, os.WriteFile(path, contents, 0o644)); file == "large.cert" {
				check(t, os.Truncate(path, report.MaxBytes+1))
			}
			if states := p.agrees(network, path); !slices.Contains([]string{"invalid", "refused"}, states[len(states)-1].State) {
				t.Errorf("%s: %+v", file, states)
			}
			if file == name {
				p.inspect("verifier-refused")
			}
		}
		check(t, os.WriteFile(filepath.Join(dir, "owner.json"), client.NewSecret().Encode(), 0o600))
		for _, files := range [][]string{{filepath.Join(dir, "cut.cert"), honest}, {network, filepath.Join(dir, "cut.cert"), honest}, {network, dir}, {network, filepath.Join(dir, "owner.json")}} {
			if states := p.drop(files...); states[len(states)-1].State != "refused" {
				t.Errorf("%v: %s", files, p.text("main"))
			}
		}
		p.set("samples", "0")
		if states := p.drop(first+"network.json", first+"part.cert"); states[len(states)-1].State != "refused" {
			t.Error(p.text("main"))
		}
		p.set("samples", "150")
		edited := filepath.Join(dir, "edited.json")
		check(t, os.WriteFile(edited, bytes.Replace(must.Get(os.ReadFile(network)), []byte("300000"), []byte("300001"), 1), 0o644))
		if p.agrees(edited, honest); p.read(`document.getElementById("trust").hidden`) != "true" {
			t.Error("a network's file that was edited is shown as one to trust")
		}
		// The text of a report counts for nothing.
		check(t, os.WriteFile(filepath.Join(dir, "reworded.html"), bytes.ReplaceAll(bytes.ReplaceAll(page, []byte("96.7%"), []byte("boasted")), []byte("\n"), []byte("\r\n")), 0o644))
		if p.agrees(network, filepath.Join(dir, "reworded.html")); !bytes.Contains(page, []byte("96.7%")) || !strings.Contains(p.text("#report"), "96.7%") {
			t.Error(p.text("main"))
		}
	})

	t.Run("live", func(t *testing.T) {
		l := newLab(t, "--storage", "3", "--period", "2s")
		l.run(0, "put", writeNoise(t, l.path("source"), 1, 50_000), "--name", name, "--index", "segmented")
		l.run(0, "receipt", name, "-o", l.path("receipt"))
		l.slots(3)
		p := open(t)
		p.set("availability", "0")
		p.set("coverage", "0")
		p.drop(l.path("receipt"), l.net.NetworkFile())
		byKeyboard := func(url string) []shown {
			p.read(`document.getElementById("url").value = "", document.getElementById("evidence").focus()`)
			return p.after(func() { p.do(chromedp.KeyEvent("\t\t" + url + "\r")) })
		}
		node := l.node("storage-0").HTTP
		await(t, "the live audit passes", func() bool {
			states := byKeyboard(node)
			if states[len(states)-1].State != "done" {
				t.Fatal(p.text("main"))
			}
			return states[len(states)-1].Badge == "pass"
		})
		p.inspect("verifier-live")
		if states := p.after(func() { p.read(`document.getElementById("options").dispatchEvent(new Event("change"))`) }); states[len(states)-1].State != "waiting" {
			t.Errorf("a change of the thresholds drew the samples again: %+v", states)
		}
		l.try("audit", name, "--html", l.path("sent.html"))
		p.agrees(l.net.NetworkFile(), l.path("sent.html"), "--min-availability", "0", "--min-coverage", "0")

		p.drop(l.path("receipt"))
		l.testnet("stop", "storage-1")
		l.testnet("stop", "storage-2")
		l.slots(3)
		if states := byKeyboard(node); states[len(states)-1].Badge != "fail" {
			t.Error(p.text("main"))
		}
		l.testnet("stop", "storage-0")
		if states := byKeyboard(node); states[len(states)-1].State != "unfinished" || !strings.Contains(p.text("#error p"), "cannot reach the node") {
			t.Error(p.text("main"))
		}
	})
}
