package main

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
)

// unlimited is a policy's count, or span, that keeps everything.
const unlimited = -1

// keepFlags adds the flags of a policy, and returns what gives it, or nil if none was passed.
func keepFlags(command *cobra.Command) func() (*client.Policy, error) {
	var policy client.Policy
	var given bool
	count := func(value *int, name, usage string) {
		command.Flags().Func(name, usage, func(text string) (err error) {
			given = true
			*value, err = parseKeepCount(text)
			return err
		})
	}
	count(&policy.Last, "keep-last", "keep the last `n` snapshots; each of these rules takes \"unlimited\" too")
	count(&policy.Hourly, "keep-hourly", "keep the last snapshot of each of the last `n` hours that have one")
	count(&policy.Daily, "keep-daily", "the same for `n` days")
	count(&policy.Weekly, "keep-weekly", "the same for `n` weeks")
	count(&policy.Monthly, "keep-monthly", "the same for `n` months")
	count(&policy.Yearly, "keep-yearly", "the same for `n` years")
	setKeepWithin := func(text string) (err error) {
		given = true
		policy.Within, err = parseKeepWithin(text)
		return err
	}
	command.Flags().Func("keep-within",
		"keep all within this `duration` of the newest, such as 1y2m3d4h; m and mo are months", setKeepWithin)
	return func() (*client.Policy, error) {
		if !given {
			return nil, nil
		}
		if policy == (client.Policy{}) {
			return nil, fault.Inputf("that policy keeps nothing; for only the newest snapshot, pass --keep-last 1")
		}
		return &policy, fault.Input(policy.Check())
	}
}

func isUnlimited(text string) bool { return strings.EqualFold(strings.TrimSpace(text), "unlimited") }

func parseKeepCount(text string) (int, error) {
	if isUnlimited(text) {
		return unlimited, nil
	}
	count, err := strconv.ParseInt(strings.TrimSpace(text), 10, 32)
	if err != nil || count < unlimited {
		return 0, errors.New(`it is not a count such as 7, or "unlimited"`)
	}
	return int(count), nil
}

var (
	hasM       = regexp.MustCompile(`\dm($|\d)`)
	withMonths = regexp.MustCompile(`^(\d+y)?\d+m(\d+d)?(\d+h)?$`)
)

// parseKeepWithin reads a duration in which m is months, as restic has it.
// Where m looks like minutes, as in 1h30m, it is refused.
func parseKeepWithin(text string) (time.Duration, error) {
	if isUnlimited(text) {
		return unlimited, nil
	}
	text = strings.ToLower(strings.Join(strings.Fields(text), ""))
	if withMonths.MatchString(text) {
		text = units.SpellM(text, "mo")
	} else if hasM.MatchString(text) {
		return 0, errors.New("here m is whole months, and comes between years and days, as in 1y2m3d4h; write min for minutes")
	}
	within, err := units.ParseDuration(text)
	if err != nil {
		return 0, errors.New(`it is not a duration of up to 100 years, such as 30d or 1y2m3d4h, or "unlimited"`)
	}
	return within, nil
}

// A policyJSON has -1 for unlimited.
type policyJSON struct {
	Last          int   `json:"last"`
	Hourly        int   `json:"hourly"`
	Daily         int   `json:"daily"`
	Weekly        int   `json:"weekly"`
	Monthly       int   `json:"monthly"`
	Yearly        int   `json:"yearly"`
	WithinSeconds int64 `json:"within_seconds"`
	// ReplacedSeconds is a bucket's history.
	ReplacedSeconds int64 `json:"replaced_seconds,omitempty"`
}

func newPolicyJSON(p client.Policy) policyJSON {
	within := int64(p.Within / time.Second)
	if p.Within < 0 {
		within = unlimited
	}
	return policyJSON{
		Last:            p.Last,
		Hourly:          p.Hourly,
		Daily:           p.Daily,
		Weekly:          p.Weekly,
		Monthly:         p.Monthly,
		Yearly:          p.Yearly,
		WithinSeconds:   within,
		ReplacedSeconds: int64(p.Replaced / time.Second),
	}
}
