package exclude

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// readFile reads a pattern from each line that is neither blank nor a comment.
func readFile(path string) (patterns []string, err error) {
	data, err := text.ReadFile(path, text.MaxFile)
	if err != nil {
		return nil, err
	}
	contents, err := decode(data)
	if err != nil {
		return nil, fault.Inputf("cannot read %s: %w", path, err)
	}
	for i, line := range strings.Split(contents, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		line, err = expand(line)
		if err == nil {
			err = checkSyntax(line)
		}
		if err != nil {
			return nil, fault.Inputf("%s, line %d: %w", path, i+1, err)
		}
		patterns = append(patterns, line)
	}
	return patterns, nil
}

// decode is text.Normalize, but for bytes that are not UTF-8: file names may hold those, so patterns may.
func decode(data []byte) (string, error) {
	wide := bytes.IndexByte(data, 0) >= 0 || bytes.HasPrefix(data, []byte{0xff, 0xfe}) || bytes.HasPrefix(data, []byte{0xfe, 0xff})
	if wide || utf8.Valid(data) {
		data, err := text.Normalize(data)
		return string(data), err
	}
	contents := strings.TrimRight(strings.TrimPrefix(string(data), "\ufeff"), "\x1a")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(contents), nil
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
