// Package seeded runs property tests repeatably.
package seeded

import (
	"flag"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

// Check is rapid.Check with a fixed seed and number of cases. With -rapid.seed
// on the command line, rapid's own flags apply instead.
func Check(t *testing.T, cases int, property func(*rapid.T)) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": strconv.Itoa(cases), "rapid.nofailfile": "true"} {
			setting := flag.Lookup(name).Value
			old := setting.String()
			t.Cleanup(func() { _ = setting.Set(old) })
			if err := setting.Set(value); err != nil {
				t.Fatal(err)
			}
		}
	}
	rapid.Check(t, property)
}
