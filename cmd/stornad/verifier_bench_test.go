//go:build browser && linux

package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/storna/storna/internal/plumbing/must"
)

var yearFiles = flag.String("year-files", "", "`folder` to which BenchmarkYear has saved its certificates")

// throttle lets a process group run for a quarter of the time. Chromium's own throttle slows only a page's main thread, and not its workers.
func throttle(group int) (stop func()) {
	done, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		for {
			began := time.Now()
			time.Sleep(3 * time.Millisecond)
			_ = syscall.Kill(-group, syscall.SIGSTOP)
			time.Sleep(3 * time.Since(began))
			_ = syscall.Kill(-group, syscall.SIGCONT)
			select {
			case <-done:
				return
			default:
			}
		}
	}()
	return func() { close(done); <-ended }
}

// Each round has a new browser, and all but the first are throttled. The baseline is the command line.
func BenchmarkVerifierPage(b *testing.B) {
	url, year := buildVerifier(b), must.Get(filepath.Abs(*yearFiles))
	if _, err := os.Stat(filepath.Join(year, "150.cert")); err != nil {
		b.Fatal("pass -year-files, as docs/performance.md says: ", err)
	}
	// The year's samples hold only for a randomness of its own, so a shorter history stands in for them. The time does not depend on that.
	network, sampled := certify(b, b.TempDir(), "v", 160, 1000, false, "a", "b", "c", "d", "e", "f")
	began := time.Now()
	shell{t: b, home: b.TempDir()}.run(0, "verify", sampled, "--network", network)
	took := map[string][]float64{"command-ms": {time.Since(began).Seconds() * 1000}}
	for round := range 6 {
		b.Run(fmt.Sprint(round), func(b *testing.B) {
			var chromium *exec.Cmd
			tab := newBrowser(b, chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
				chromium, cmd.SysProcAttr = cmd, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
			}))
			tab.do(chromedp.Navigate("about:blank"))
			speed := "unthrottled-"
			if round > 0 {
				defer throttle(chromium.Process.Pid)()
				speed = "throttled-"
			}
			note := func(what string, ms float64) { took[speed+what] = append(took[speed+what], ms) }
			p := tab.openVerifier(url)
			note("load-ms", must.Get(strconv.ParseFloat(p.read("performance.now()"), 64)))
			p.read("states.length = 0")
			p.startDrop(filepath.Join(year, "150.cert"), filepath.Join(year, "network.json"))
			p.sees(`states.some(s => s.State == "provisional" && s.Badge == "provisional")`)
			note("quick-ms", must.Get(strconv.ParseFloat(p.read(`states.find(s => s.State == "provisional").MS`), 64)))
			if round < 2 {
				p = tab.openVerifier(url)
				states := p.drop(sampled, network)
				last := states[len(states)-1]
				if note("sampled-ms", last.MS); last.Badge != "pass" {
					b.Fatal(p.text("main"))
				}
			}
		})
	}
	b.Run("medians", func(b *testing.B) {
		for what, all := range took {
			b.ReportMetric(slices.Sorted(slices.Values(all))[len(all)/2], what)
		}
	})
}
