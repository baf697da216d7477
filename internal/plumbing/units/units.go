// Package units reads and writes durations, dates and sizes the way people do.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

var (
	bitRate       = regexp.MustCompile(`^(.*)(?:bits?|bps)$`)
	ambiguousRate = regexp.MustCompile(`[KMG]i?b(/s)?\s*$|Bps`)
)

// ParseSize reads a size such as 500GB or 1.5 TiB.
func ParseSize(text string) (uint64, error) {
	if strings.Contains(text, ",") {
		return 0, fmt.Errorf("the comma in %q is ambiguous; write a size such as 1500GB or 1.5TB", text)
	}
	size, err := humanize.ParseBytes(strings.TrimSpace(text))
	if err != nil || size > math.MaxInt64 {
		return 0, fmt.Errorf("%q is not a size such as 500GB or 1.5TiB", text)
	}
	return size, nil
}

// minRate leaves each of many connections enough not to seem stalled.
const minRate = 8 << 10

// ParseRate reads bytes a second, such as 500KB, 2MiB/s or 10Mbit. A bare number is KiB, and 0 is no limit.
func ParseRate(text string) (uint64, error) {
	size, divisor := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "/s"), uint64(1)
	if bits := bitRate.FindStringSubmatch(size); bits != nil {
		size, divisor = bits[1]+"b", 8
	} else if strings.Trim(size, "0123456789.") == "" {
		size += "KiB"
	}
	rate, err := ParseSize(size)
	// Mb could mean either, and the two are eight times apart.
	if err != nil || ambiguousRate.MatchString(text) {
		return 0, fmt.Errorf("%q is not a rate such as 500KB, 2MiB or 10Mbit", text)
	}
	if rate/divisor < minRate && strings.ContainsAny(size, "123456789") {
		return 0, fmt.Errorf("%q is under the lowest limit, 8KiB a second", text)
	}
	return rate / divisor, nil
}

// Size writes a byte count in decimal units.
func Size(bytes uint64) string { return humanize.BytesN(bytes, 3) }

// Count writes a number with its noun, as in "1 slot" and "1,024 slots".
func Count[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// Percent writes a share, rounded down so that only a whole reads as 100%.
func Percent(share float64) string {
	return strconv.FormatFloat(math.Floor(share*1000+1e-9)/10, 'f', -1, 64) + "%"
}

// Slots writes the slots from one to another, both included.
func Slots(from, to uint64) string {
	if from == to {
		return fmt.Sprintf("slot %d", from)
	}
	return fmt.Sprintf("slots %d to %d", from, to)
}
