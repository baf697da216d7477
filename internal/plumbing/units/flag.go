package units

import "time"

// A DurationFlag is a command's flag that takes days and years too.
type DurationFlag time.Duration

// Type names the flag's value in the help.
func (d *DurationFlag) Type() string { return "duration" }

func (d *DurationFlag) String() string {
	if *d == 0 {
		return "0"
	}
	return Duration(time.Duration(*d))
}

// Set parses the flag's value.
func (d *DurationFlag) Set(value string) error {
	parsed, err := ParseDuration(value)
	*d = DurationFlag(parsed)
	return err
}

// A TermFlag is a DurationFlag for a length of time that could be months. See ParseTerm.
type TermFlag time.Duration

// Type names the flag's value in the help.
func (t *TermFlag) Type() string { return "duration" }

func (t *TermFlag) String() string { return (*DurationFlag)(t).String() }

// Set parses the flag's value.
func (t *TermFlag) Set(value string) error {
	parsed, err := ParseTerm(value)
	*t = TermFlag(parsed)
	return err
}
