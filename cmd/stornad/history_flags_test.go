package main

import (
	"testing"
	"time"
	_ "time/tzdata" // for a zone with summer time, on any system

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
)

// wantParsed checks what parse makes of each text, and that it refuses the others.
func wantParsed[T comparable](t *testing.T, parse func(string) (T, error), accepted map[string]T, refused ...string) {
	t.Helper()
	for text, want := range accepted {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q gives %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range refused {
		if got, err := parse(text); err == nil {
			t.Errorf("%q was accepted as %v", text, got)
		}
	}
}

func TestAtIsLocalAndInclusive(t *testing.T) {
	now := time.Date(2026, 4, 1, 12, 0, 0, 0, must.Get(time.LoadLocation("Europe/Berlin")))
	wantParsed(t, func(text string) (string, error) {
		at, err := parseAt(text, now)
		return at.UTC().Format(time.RFC3339Nano), err
	}, map[string]string{
		"2026-03-01":              "2026-03-01T22:59:59.999999999Z",
		"2026-03-29":              "2026-03-29T21:59:59.999999999Z", // a day of 23 hours
		"2026-03-01 14:00":        "2026-03-01T13:00:59.999999999Z",
		"2026-03-01 14:00:05 UTC": "2026-03-01T14:00:05.999999999Z",
		"2026-03-01T14:00:05.5Z":  "2026-03-01T14:00:05.5Z",
		"2d":                      "2026-03-30T10:00:00Z",
	}, "", "yesterday", "17")
}

func TestKeepWithinTakesMForMonths(t *testing.T) {
	wantParsed(t, parseKeepWithin, map[string]time.Duration{
		"1y2m3d4h": units.Year + 65*units.Day + 4*time.Hour, "6M": 186 * units.Day, "2w": 14 * units.Day, "90s": 90 * time.Second, "unlimited": unlimited,
		"6mo": 6 * units.Month, "1y2mo3d": units.Year + 65*units.Day, "5min": 5 * time.Minute, "1h30min": 90 * time.Minute,
	}, "", "7", "0m", "1h30m", "5m30s", "1.5m", "-1d", "9999m")
}

func TestALoneSuffixIsBinary(t *testing.T) {
	wantParsed(t, parseFileLimit, map[string]uint64{"100": 100, "1k": 1 << 10, "1.5G": 3 << 29, "2 t": 2 << 40, "2MB": 2e6, "2MiB": 2 << 20}, "", "0", "k", "-1k", "1,5G")
}

func TestFractions(t *testing.T) {
	wantParsed(t, parseFraction, map[string]float64{"5%": 0.05, "0.05": 0.05, "1/20": 0.05, "100%": 1, "1": 1}, "", "0", "5", "101%", "-1/-2", "1/0", "NaN", "1/Inf")
}
