package snapshot

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
)

// Unlimited lifts the limit of any rule in a policy.
const Unlimited = -1

// A Policy says which snapshots to keep: those that any of its rules keeps.
type Policy struct {
	// Last keeps so many of the newest snapshots.
	Last int
	// Each of these keeps the newest snapshot in each of the last so many periods that have one.
	// A rule that finds fewer periods than that keeps the oldest snapshot too.
	Hourly, Daily, Weekly, Monthly, Yearly int
	// Within keeps all that were made less than this long before the newest.
	Within time.Duration
	// Replaced keeps each snapshot for this long after the next was made, however old it is itself.
	Replaced time.Duration
}

// DefaultPolicy is the policy of a volume that was given none.
var DefaultPolicy = Policy{Last: 10, Daily: 30, Monthly: 12, Within: 7 * 24 * time.Hour}

// version1Default is how a catalog of version 1 says that it has the default policy.
var version1Default = Policy{Last: 10, Daily: 30, Monthly: 12}

// A rule keeps one snapshot in each of count periods.
type rule struct {
	format string
	count  int
	period func(index int, t time.Time) int
}

func (p Policy) rules() []rule {
	day := func(t time.Time) int { return t.Year()*400 + t.YearDay() }
	return []rule{
		{"last %s", p.Last, func(index int, _ time.Time) int { return index }},
		{"%s hourly", p.Hourly, func(_ int, t time.Time) int { return day(t)*24 + t.Hour() }},
		{"%s daily", p.Daily, func(_ int, t time.Time) int { return day(t) }},
		{"%s weekly", p.Weekly, func(_ int, t time.Time) int {
			year, week := t.ISOWeek()
			return year*54 + week
		}},
		{"%s monthly", p.Monthly, func(_ int, t time.Time) int { return t.Year()*12 + int(t.Month()) }},
		{"%s yearly", p.Yearly, func(_ int, t time.Time) int { return t.Year() }},
	}
}

// Check refuses a policy that is out of range or keeps nothing.
func (p Policy) Check() error {
	if p == (Policy{}) {
		return errors.New("the policy keeps no snapshots")
	}
	return p.checkRange()
}

var errPolicyRange = fmt.Errorf("a policy's counts must be from 0 to %d, or -1 for no limit", math.MaxInt32)

func (p Policy) checkRange() error {
	for _, r := range p.rules() {
		if r.count < Unlimited || r.count > math.MaxInt32 {
			return errPolicyRange
		}
	}
	if p.Within < Unlimited || p.Replaced < 0 {
		return errors.New("a policy's duration must not be negative")
	}
	return nil
}

// String lists the rules, as in "last 10, 30 daily, 12 monthly".
func (p Policy) String() string {
	if p.Last == Unlimited || p.Within == Unlimited {
		return "all"
	}
	var parts []string
	for _, r := range p.rules() {
		if r.count == Unlimited {
			parts = append(parts, fmt.Sprintf(r.format, "all"))
		} else if r.count != 0 {
			parts = append(parts, fmt.Sprintf(r.format, strconv.Itoa(r.count)))
		}
	}
	if p.Within != 0 {
		parts = append(parts, "all within "+brief(p.Within))
	}
	if p.Replaced != 0 {
		parts = append(parts, "each for "+brief(p.Replaced)+" after the next")
	}
	if len(parts) == 0 {
		return "none"
	}
	return strings.Join(parts, ", ")
}

// brief writes a duration exactly, and without m, which --keep-within takes for months.
func brief(d time.Duration) string {
	switch day := 24 * time.Hour; {
	case d%day == 0:
		return fmt.Sprintf("%dd", int64(d/day))
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", int64(d/time.Hour))
	case d%time.Minute == 0:
		return fmt.Sprintf("%dmin", int64(d/time.Minute))
	}
	return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "s"
}

// A wirePolicy holds each field that may be Unlimited plus one, since the codec has no signed integers.
type wirePolicy struct {
	_                                            struct{} `cbor:",toarray"`
	Last, Hourly, Daily, Weekly, Monthly, Yearly uint32
	Within                                       uint64
	Replaced                                     uint64 `codec:"later"`
}

type plainPolicy wirePolicy

func (w wirePolicy) MarshalCBOR() ([]byte, error)     { return codec.Trim(plainPolicy(w)) }
func (w *wirePolicy) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainPolicy)(w)) }

func (p Policy) wire() wirePolicy {
	return wirePolicy{
		Last: uint32(p.Last) + 1, Hourly: uint32(p.Hourly) + 1, Daily: uint32(p.Daily) + 1, Weekly: uint32(p.Weekly) + 1,
		Monthly: uint32(p.Monthly) + 1, Yearly: uint32(p.Yearly) + 1, Within: uint64(p.Within) + 1, Replaced: uint64(p.Replaced),
	}
}

func (w wirePolicy) policy() (Policy, error) {
	if max(w.Last, w.Hourly, w.Daily, w.Weekly, w.Monthly, w.Yearly) > math.MaxInt32+1 || w.Within > math.MaxInt64+1 || w.Replaced > math.MaxInt64 {
		return Policy{}, errors.New("the policy is out of range")
	}
	count := func(field uint32) int { return int(int64(field) - 1) }
	return Policy{
		Last: count(w.Last), Hourly: count(w.Hourly), Daily: count(w.Daily), Weekly: count(w.Weekly),
		Monthly: count(w.Monthly), Yearly: count(w.Yearly), Within: time.Duration(w.Within - 1), Replaced: time.Duration(w.Replaced),
	}, nil
}
