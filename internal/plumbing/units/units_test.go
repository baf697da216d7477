package units

import (
	"testing"
	"time"
)

func TestDurations(t *testing.T) {
	for text, want := range map[string]string{
		"90s": "1min30s", "12H": "12h", "30d": "30d", "1Y": "1y", "1.5d": "1d12h", "1d 12h": "1d12h", "250ms": "250ms", "2w": "14d", "1.5s": "1.5s",
	} {
		if got, err := ParseDuration(text); err != nil || Duration(got) != want {
			t.Errorf("%s: %s, %v", text, Duration(got), err)
		}
	}
	for _, text := range []string{"", "5", "-1d", "0s", "1month", "999y", "1,5d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q read as %v", text, got)
		}
	}
	if got := Duration(90*Day - time.Second); got != "90d" {
		t.Errorf("a second short of 90 days is %s", got)
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]uint64{"500GB": 500e9, "1.5 TiB": 3 << 39, "2mib": 2 << 20, "10": 10} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("%s: %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1GB", "1,5TB", "lots", "99999EB"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q read as %d", text, got)
		}
	}
}

func TestPercentNeverRoundsUpToAWhole(t *testing.T) {
	for share, want := range map[float64]string{0.99999: "99.9%", 1: "100%", 0.95: "95%", 0.29: "29%"} {
		if got := Percent(share); got != want {
			t.Errorf("%v: %s", share, got)
		}
	}
}

func TestRates(t *testing.T) {
	for text, want := range map[string]uint64{
		"0": 0, "500": 500 << 10, "8.5": 8704, "2MB": 2e6, "2 MiB/s": 2 << 20, "500k": 5e5, "2mb": 2e6, "10Mbit": 1.25e6, "10 Mbit/s": 1.25e6, "1.5Mbps": 187500,
	} {
		if got, err := ParseRate(text); err != nil || got != want {
			t.Errorf("%s: %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "fast", "1", "1bit", "10Mb", "10 Mb/s", "2MBps", "1,5MB", "5MB/h"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("%q read as %d", text, got)
		}
	}
}
