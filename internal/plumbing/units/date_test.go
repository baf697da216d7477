package units

import (
	"errors"
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // for zones with summer time, on any system

	"github.com/storna/storna/internal/plumbing/must"
)

func TestDateIsReadBack(t *testing.T) {
	// Santiago and Havana change their clocks at midnight, and Lord Howe by half an hour.
	for _, name := range []string{
		"UTC", "America/New_York", "Europe/London", "Asia/Kathmandu", "America/Santiago", "America/Havana",
		"Australia/Lord_Howe", "Pacific/Kiritimati",
	} {
		t.Run(name, func(t *testing.T) {
			zone, elsewhere := must.Get(time.LoadLocation(name)), time.FixedZone("", -3*3600)
			start := time.Date(2026, time.January, 1, 0, 10, 5, 0, time.UTC)
			refused := 0
			for moment := start; moment.Year() == 2026; moment = moment.Add(30 * time.Minute) {
				shown := DateIn(moment, zone)
				if span, err := ParseDate(shown, elsewhere); err != nil || !span.First.Equal(moment) {
					t.Fatalf("%s gives %v, %v", shown, span.First, err)
				}
				bare := shown[:len(time.DateTime)]
				span, err := ParseDate(bare, zone)
				if err != nil && strings.Contains(err.Error(), "came twice") {
					refused++
				} else if err != nil || !span.First.Equal(moment) {
					t.Fatalf("%s gives %v, %v", bare, span.First, err)
				}
				day, err := ParseDate(shown[:len(time.DateOnly)], zone)
				if err != nil || moment.Before(day.First) || moment.After(day.Last) {
					t.Fatalf("the day of %s is %v, %v", shown, day, err)
				}
			}
			if refused > 4 {
				t.Errorf("%d times were refused, which is more than one repeated hour has", refused)
			}
		})
	}
}

func TestParseDate(t *testing.T) {
	newYork := must.Get(time.LoadLocation("America/New_York"))
	for text, want := range map[string]string{
		"2026-11-01 01:30:00 -0400": "2026-11-01T05:30:00Z",
		"2026-11-01 01:30 -05:00":   "2026-11-01T06:30:00Z",
		"2026-11-01T01:30:00+05:45": "2026-10-31T19:45:00Z",
		"2026-11-01T013000Z":        "2026-11-01T01:30:00Z",
		"2026-11-01  01:30:00 utc":  "2026-11-01T01:30:00Z",
		"2026-11-01 UTC":            "2026-11-01T00:00:00Z",
		"2026-11-01":                "2026-11-01T04:00:00Z",
		"2026-03-08 02:30":          "2026-03-08T07:30:00Z", // the clocks skip it
	} {
		t.Run(text, func(t *testing.T) {
			span, err := ParseDate(text, newYork)
			if got := span.First.UTC().Format(time.RFC3339); err != nil || got != want {
				t.Errorf("got %s, %v", got, err)
			}
		})
	}
	for _, text := range []string{"", "14:00", "2026-03-01 14:00 CST", "2026-03-01 14:00 +9900", "2026-02-30"} {
		t.Run(text+" is refused", func(t *testing.T) {
			if _, err := ParseDate(text, newYork); !errors.Is(err, ErrNoDate) {
				t.Errorf("got %v", err)
			}
		})
	}
}
