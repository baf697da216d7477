//go:build browser

package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
	"github.com/storna/storna/testnet"
)

func TestTheDashboardInABrowser(t *testing.T) {
	const hostile = "<img src=x onerror=window.broken=1>"
	name := hostile
	if *screenshots != "" {
		name = "archive"
	}
	l := newLab(t, "--storage", "4", "--keepers", "1", "--name", name)
	stored := asJSON[client.PutResult](l.shell, 0, "put", writeNoise(t, l.path("source"), 1, 50_000), "--name", name, "--data", "2", "--parity", "1")
	nodes := l.testnet("status").Nodes
	holder := func(i int) testnet.NodeStatus {
		return nodes[slices.IndexFunc(nodes, func(n testnet.NodeStatus) bool { return n.Peer == stored.Deals[i].Provider })]
	}
	watcher, victim, keeper, deal := holder(0), holder(1), l.node("keeper-0"), stored.Deals[1].Deal.String()

	b := newBrowser(t)
	do, read, sees := b.do, b.read, b.sees
	inspect := func(page, url string) {
		do(chromedp.Navigate(url))
		b.inspect(page)
	}

	do(chromedp.Navigate(watcher.HTTP))
	first := read(`document.getElementById("slots").textContent`)
	sees(fmt.Sprintf(`document.getElementById("slots").textContent >= %s + 3 && document.querySelector("h1").textContent.includes(%q)`, first, name))

	do(chromedp.Navigate(watcher.HTTP + "/deals/" + deal))
	sees(`document.querySelector("h1 .badge").textContent == "proving" && !document.querySelector("#outages td")`)
	l.testnet("stop", victim.Name)
	sees(`document.querySelector("h1 .badge").textContent == "down" && document.querySelectorAll("rect.missed").length > 2 && !!document.querySelector("#outages td")`)

	read(`document.getElementById("audit").click()`)
	sees(`!!document.querySelector(".verdict.fail") && document.body.textContent.includes("still down")`)
	response, err := http.Get(read(`document.getElementById("certificate").href`))
	check(t, err)
	defer response.Body.Close()
	check(t, os.WriteFile(l.path("cert"), must.Get(io.ReadAll(response.Body)), 0o600))
	l.run(exitFailed, "verify", l.path("cert"))
	l.run(exitDone, "verify", l.path("cert"), "--min-availability", "0", "--min-coverage", "0")

	// The victim comes back to leave, and a keeper moves its share.
	config := filepath.Join(victim.Home, node.ConfigFile)
	check(t, os.WriteFile(config, append(must.Get(os.ReadFile(config)), "leave = true\n"...), 0o600))
	l.testnet("start", victim.Name)
	do(chromedp.Navigate(victim.HTTP))
	sees(`document.getElementById("leaving").textContent.includes("1 deal left")`)
	inspect("leaving", victim.HTTP)
	l.run(exitDone, "lock", name, "--for", "1h")
	l.run(exitDone, "keeper", "add", name, keeper.Peer.String())
	sees(`document.body.textContent.includes("safe to stop now")`)
	do(chromedp.Navigate(keeper.HTTP))
	sees(`document.querySelector("#kept .row").textContent.includes("1 share moved")`)
	for who, want := range map[string]string{victim.Name: "safe to stop now", keeper.Name: "1 share moved"} {
		if said := l.as(who).run(exitDone, "status"); !strings.Contains(string(said), want) {
			t.Errorf("%s says:\n%s", who, said)
		}
	}

	if *screenshots != "" {
		l.slots(30)
	}
	l.try("audit", name, "--gateway", watcher.HTTP, "--html", l.path("report.html"))
	for page, url := range map[string]string{
		"overview": watcher.HTTP, "time": l.node("time-0").HTTP, "deals": watcher.HTTP + "/deals", "deal": watcher.HTTP + "/deals/" + deal,
		"slots": watcher.HTTP + "/slots", "slot": watcher.HTTP + "/slots/9", "report": "file://" + l.path("report.html"),
		"keeper": keeper.HTTP, "left": victim.HTTP, "kept-deal": watcher.HTTP + "/deals/" + stored.Deals[0].Deal.String(),
	} {
		inspect(page, url)
	}
}
