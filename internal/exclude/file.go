package exclude

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// readFile reads a pattern from each line that is neither blank nor a comment.
// A pattern may hold bytes that are not UTF-8, as a file's name may.
func readFile(path string) (patterns []string, err error) {
	data, err := text.ReadFile(path, text.MaxFile)
	if err != nil {
		return nil, err
	}
	contents, err := text.Decode(data)
	if err != nil {
		return nil, fault.Inputf("cannot read %s: %w", path, err)
	}
	for i, line := range strings.Split(string(contents), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		pattern, err := expand(line)
		if err == nil {
			err = checkSyntax(pattern)
		}
		if err != nil {
			return nil, fault.Inputf("%s, line %d: %w", path, i+1, err)
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}

var variable = regexp.MustCompile(`\$(\$|\w+|\{[^}]*\}?)`)

// expand refuses a variable with no value, which would turn "$CACHE/*" into a pattern for everything.
func expand(line string) (expanded string, err error) {
	expanded = variable.ReplaceAllStringFunc(line, func(written string) string {
		name := written[1:]
		if name == "$" {
			return name
		}
		if strings.HasSuffix(name, "}") {
			name = name[1 : len(name)-1]
		}
		value := os.Getenv(name)
		if value == "" && err == nil {
			err = fmt.Errorf("the variable %s is not set, or is empty; set it, or write $$ for a dollar sign", written)
		}
		return value
	})
	return expanded, err
}
