//go:build browser

package main

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/storna/storna/internal/plumbing/must"
)

var screenshots = flag.String("screenshots", "", "folder to save every page to: in light, in dark, at a phone's width and as printed")

// A browser is one tab of a Chromium that reaches only loopback.
type browser struct {
	t   testing.TB
	ctx context.Context
}

func newBrowser(t testing.TB, options ...chromedp.ExecAllocatorOption) browser {
	allocator, cancel := chromedp.NewExecAllocator(t.Context(), slices.Concat(chromedp.DefaultExecAllocatorOptions[:], options, []chromedp.ExecAllocatorOption{
		chromedp.NoSandbox, chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	})...)
	t.Cleanup(cancel)
	ctx, cancel := chromedp.NewContext(allocator)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check(b.t, chromedp.Do(b.ctx, actions...))
}

func (b browser) read(expression string) string {
	return must.Get(chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")")))
}

func (b browser) sees(condition string) {
	b.t.Helper()
	await(b.t, condition, func() bool { met, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](condition)); return met })
}

// inspect looks at the page as it is now.
func (b browser) inspect(page string) {
	for _, look := range []struct {
		name, media, scheme string
		width               int64
	}{{"dark", "", "dark", 1100}, {"phone", "", "light", 375}, {"print", "print", "dark", 720}, {"light", "", "light", 1100}} {
		must.Get(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Media: look.media, Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look.scheme}},
		}))
		b.do(chromedp.EmulateViewport(look.width, 600))
		if b.read(`!window.broken && !document.images.length && document.documentElement.scrollWidth <= innerWidth`) != "true" {
			b.t.Errorf("%s, %s: a name became markup, or the page is too wide", page, look.name)
		}
		if *screenshots != "" {
			image := must.Get(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
			check(b.t, os.WriteFile(filepath.Join(*screenshots, page+"-"+look.name+".png"), image, 0o644))
		}
	}
}
