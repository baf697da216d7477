package units

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Date writes a moment in this machine's zone, which is the one in which flags read a time that names none.
func Date(t time.Time) string { return DateIn(t, time.Local) }

// DateIn writes a moment in a zone. The zone is given as UTC or as an offset, since names such as CST have several
// meanings.
func DateIn(t time.Time, zone *time.Location) string {
	t = t.In(zone)
	_, offset := t.Zone()
	// An offset is written in whole minutes. Some had seconds, up to 1972.
	if offset == 0 || offset%60 != 0 {
		return t.UTC().Format("2006-01-02 15:04:05 UTC")
	}
	return t.Format("2006-01-02 15:04:05 -0700")
}

// ErrNoDate reports text that is neither a date nor a time.
var ErrNoDate = errors.New(`it is not a time such as "2026-03-01 14:00"`)

// A Span is the day, minute or second that a written time names. A time with a fraction of a second is one instant.
type Span struct{ First, Last time.Time }

// zoneSuffix splits a time of day from the zone that follows it.
var zoneSuffix = regexp.MustCompile(`^(.*T[\d:.,]+) ?(Z|UTC|[+-]\d\d:?\d\d)$`)

var timeLayouts = []struct {
	layout string
	grain  time.Duration
}{
	{"2006-01-02T15:04", time.Minute},
	{"2006-01-02T15:04:05", time.Second},
	{"2006-01-02T150405", time.Second}, // a mount's folders
}

// ParseDate reads a date, or a time as Date and RFC 3339 write it. It is in zone unless it names its own.
// A time that zone has twice, when its clocks go back, is refused.
func ParseDate(text string, zone *time.Location) (Span, error) {
	stamp := strings.ToUpper(strings.Join(strings.Fields(text), " "))
	date, inUTC := strings.CutSuffix(stamp, " UTC")
	if inUTC {
		zone = time.UTC
	}
	if day, err := time.Parse(time.DateOnly, date); err == nil {
		next := startOfDay(day.AddDate(0, 0, 1), zone)
		return Span{startOfDay(day, zone), next.Add(-time.Nanosecond)}, nil
	}
	stamp = strings.Replace(stamp, " ", "T", 1)
	if parts := zoneSuffix.FindStringSubmatch(stamp); parts != nil {
		named, err := parseZone(parts[2])
		if err != nil {
			return Span{}, ErrNoDate
		}
		stamp, zone = parts[1], named
	}
	for _, known := range timeLayouts {
		if wall, err := time.Parse(known.layout, stamp); err == nil {
			return spanAt(wall, known.grain, zone)
		}
	}
	return Span{}, ErrNoDate
}

func parseZone(text string) (*time.Location, error) {
	if text == "Z" || text == "UTC" {
		return time.UTC, nil
	}
	t, err := time.Parse("-0700", strings.Replace(text, ":", "", 1))
	_, offset := t.Zone()
	return time.FixedZone("", offset), err
}

// spanAt returns the span that starts when a zone's clocks show what wall shows in UTC.
func spanAt(wall time.Time, grain time.Duration, zone *time.Location) (Span, error) {
	moments := momentsAt(wall, zone)
	if len(moments) > 1 {
		const layout = "2006-01-02 15:04:05 -0700"
		return Span{}, fmt.Errorf("the clocks went back, so that time came twice; write %q or %q",
			moments[0].Format(layout), moments[1].Format(layout))
	}
	first := moments[0]
	if first.Nanosecond() != 0 {
		return Span{first, first}, nil
	}
	return Span{first, first.Add(grain - time.Nanosecond)}, nil
}

// startOfDay allows for zones that skip or repeat midnight.
func startOfDay(day time.Time, zone *time.Location) time.Time { return momentsAt(day, zone)[0] }

// momentsAt returns, in order, when a zone's clocks show what wall shows in UTC. For a time that they skip, it
// returns when they would have shown it.
func momentsAt(wall time.Time, zone *time.Location) []time.Time {
	offsetAt := func(t time.Time) time.Duration {
		_, seconds := t.In(zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	before, after := offsetAt(wall.Add(-Day)), offsetAt(wall.Add(Day))
	var moments []time.Time
	for _, offset := range slices.Compact([]time.Duration{before, after}) {
		moment := wall.Add(-offset).In(zone)
		if offsetAt(moment) == offset {
			moments = append(moments, moment)
		}
	}
	if len(moments) == 0 {
		return []time.Time{wall.Add(-before).In(zone)}
	}
	return moments
}
