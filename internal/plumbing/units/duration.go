package units

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Calendar units. A month is the longest one, so that nothing ends sooner than the calendar says.
const (
	Day   = 24 * time.Hour
	Month = 31 * Day
	Year  = 365 * Day
)

// ErrAmbiguous reports an m that could be months or minutes.
var ErrAmbiguous = errors.New("m could be months or minutes")

var (
	durationPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*(ms|min|mo|s|m|h|d|w|y)\s*`)
	durationUnits = map[string]time.Duration{
		"ms": time.Millisecond, "s": time.Second, "m": time.Minute, "min": time.Minute, "h": time.Hour,
		"d": Day, "w": 7 * Day, "mo": Month, "y": Year,
	}
)

// A part is one number of a duration with its unit.
type part struct{ count, unit string }

// split returns the parts of a duration, or nil if text is none.
func split(text string) []part {
	var parts []part
	rest := strings.ToLower(strings.TrimSpace(text))
	for rest != "" {
		match := durationPart.FindStringSubmatch(rest)
		if match == nil {
			return nil
		}
		parts = append(parts, part{count: match[1], unit: match[2]})
		rest = rest[len(match[0]):]
	}
	return parts
}

// ParseDuration reads a positive duration such as 90s, 5min, 12h, 30d, 6mo, 1y or 1d12h. It takes m for minutes, so it
// is for waits and intervals, which nobody gives in months.
func ParseDuration(text string) (time.Duration, error) {
	parts := split(text)
	if parts == nil {
		return 0, fmt.Errorf("%q is not a duration such as 90s, 5min, 12h, 30d, 6mo or 1y", text)
	}
	total := 0.0
	for _, p := range parts {
		count, _ := strconv.ParseFloat(p.count, 64) // the pattern admits only numbers
		total += count * float64(durationUnits[p.unit])
	}
	if total < float64(time.Millisecond) || total > float64(100*Year) {
		return 0, fmt.Errorf("%q is not between 1ms and 100y", text)
	}
	return time.Duration(total), nil
}

// ParseTerm is ParseDuration for a length of time that could be months. It refuses a bare m with ErrAmbiguous.
func ParseTerm(text string) (time.Duration, error) {
	parts := split(text)
	for i := range parts {
		if isBareM(parts, i) {
			return 0, fmt.Errorf("%q is ambiguous, since %w; write %s or %s",
				text, ErrAmbiguous, SpellM(text, "mo"), SpellM(text, "min"))
		}
	}
	return ParseDuration(text)
}

// isBareM reports whether a part's unit is an m that its neighbours do not show to be minutes, as in 1h30m or 5m30s.
func isBareM(parts []part, i int) bool {
	afterHours := i > 0 && parts[i-1].unit == "h"
	beforeSeconds := i+1 < len(parts) && parts[i+1].unit == "s"
	return parts[i].unit == "m" && !afterHours && !beforeSeconds
}

// SpellM returns a duration with unit in place of each bare m. It leaves other text as it is.
func SpellM(text, unit string) string {
	parts := split(text)
	if parts == nil {
		return text
	}
	var spelled strings.Builder
	for i, p := range parts {
		if isBareM(parts, i) {
			p.unit = unit
		}
		spelled.WriteString(p.count + p.unit)
	}
	return spelled.String()
}

// Duration writes a duration in its two largest units. It never writes m, which some flags take for months.
func Duration(d time.Duration) string {
	if d < time.Second {
		return d.Round(time.Millisecond).String()
	}
	if d < 10*time.Second {
		return d.Round(100 * time.Millisecond).String()
	}
	names := []string{"y", "d", "h", "min", "s"}
	for i, name := range names[:len(names)-1] {
		unit, smaller := durationUnits[name], durationUnits[names[i+1]]
		if rounded := d.Round(smaller); rounded >= unit {
			if rounded%unit == 0 {
				return fmt.Sprintf("%d%s", rounded/unit, name)
			}
			return fmt.Sprintf("%d%s%d%s", rounded/unit, name, rounded%unit/smaller, names[i+1])
		}
	}
	return d.Round(time.Second).String()
}
