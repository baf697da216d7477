//go:build browser

package main

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/must"
)

var screenshots = flag.String("screenshots", "", "folder to save every page to, in light, in dark and at a phone's width")

func TestTheDashboardInABrowser(t *testing.T) {
	const hostile = "<img src=x onerror=window.broken=1>"
	name := hostile
	if *screenshots != "" {
		name = "archive"
	}
	l := newLab(t, "--storage", "3", "--name", name)
	stored := asJSON[client.PutResult](l.shell, 0, "put", writeNoise(t, l.path("source"), 1, 50_000), "--name", name)
	watcher, victim, deal := l.node("storage-0"), l.node("storage-1"), ""
	for _, d := range stored.Deals {
		if d.Provider == victim.Peer {
			deal = d.Deal.String()
		}
	}

	allocator, cancel := chromedp.NewExecAllocator(bounded(t), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox, chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	defer cancel()
	browser, cancel := chromedp.NewContext(allocator)
	defer cancel()
	do := func(actions ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		check(t, chromedp.Do(browser, actions...))
	}
	read := func(expression string) string {
		return must.Get(chromedp.Run(browser, chromedp.Evaluate[string]("String("+expression+")")))
	}
	sees := func(condition string) {
		t.Helper()
		await(t, condition, func() bool { met, _ := chromedp.Run(browser, chromedp.Evaluate[bool](condition)); return met })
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

	if *screenshots != "" {
		l.testnet("start", victim.Name)
		l.slots(30)
	}
	l.try("audit", name, "--gateway", watcher.HTTP, "--html", l.path("report.html"))
	for page, url := range map[string]string{
		"overview": watcher.HTTP, "time": l.node("time-0").HTTP, "deals": watcher.HTTP + "/deals", "deal": watcher.HTTP + "/deals/" + deal,
		"slots": watcher.HTTP + "/slots", "slot": watcher.HTTP + "/slots/9", "report": "file://" + l.path("report.html"),
	} {
		for look, width := range map[string]int64{"light": 1100, "dark": 1100, "phone": 375} {
			must.Get(chromedp.Call(browser, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look}}}))
			do(chromedp.EmulateViewport(width, 600), chromedp.Navigate(url))
			if read(`!window.broken && !document.images.length && document.documentElement.scrollWidth <= innerWidth`) != "true" {
				t.Errorf("%s, %s: a name became markup, or the page is too wide", page, look)
			}
			if *screenshots != "" {
				image := must.Get(chromedp.Run(browser, chromedp.FullScreenshot(100)))
				check(t, os.WriteFile(filepath.Join(*screenshots, page+"-"+look+".png"), image, 0o644))
			}
		}
	}
}
