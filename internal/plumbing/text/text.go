// Package text reads files that people edit, and prints text that people chose.
package text

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	encodings "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
)

// MaxFile bounds every text file: configs, keys, networks, receipts and shares.
const MaxFile = 1 << 20

// ReadFile reads a file that the user named, of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, PathError(path, err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, PathError(path, err)
	}
	if int64(len(data)) > limit {
		return nil, TooLarge(path, limit)
	}
	return data, nil
}

// TooLarge words the refusal of a file that is over its limit.
func TooLarge(path string, limit int64) error {
	return fault.Inputf("%s is larger than the %d bytes that such a file may have", path, limit)
}

// PathError words a failure to read a path that the user named.
func PathError(path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fault.Inputf("cannot read %s: %w", path, err)
}

// Decode undoes what editors and mail clients do to a text file: byte-order marks, UTF-16, Windows and old Mac
// line ends, and a closing Ctrl-Z. Bytes that are not UTF-8 stay as they are.
func Decode(data []byte) ([]byte, error) {
	data, _, err := transform.Bytes(encodings.BOMOverride(transform.Nop), data)
	if err != nil {
		return nil, fmt.Errorf("it is not valid UTF-16: %w", err)
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return nil, errors.New("it has zero bytes, so it is UTF-16 without a byte-order mark, or not text; save it as UTF-8")
	}
	data = bytes.TrimLeft(data, "\ufeff") // a file that was converted twice has a second mark
	data = bytes.TrimRight(data, "\x1a")
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(data, []byte("\r"), []byte("\n")), nil
}

// Normalize is Decode for a file that must be valid Unicode, and no larger than MaxFile.
func Normalize(data []byte) ([]byte, error) {
	if len(data) > MaxFile {
		return nil, fmt.Errorf("it is larger than %d bytes", MaxFile)
	}
	data, err := Decode(data)
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(data) {
		return nil, errors.New("it is not UTF-8 or UTF-16 text; save it as UTF-8")
	}
	return data, nil
}

// A Header opens each of our JSON files.
type Header struct {
	Kind    string `json:"stornad"`
	Version uint64 `json:"version"`
}

// DecodeJSON reads a JSON file that must open with the header want. T embeds Header.
func DecodeJSON[T any](data []byte, want Header) (value T, err error) {
	if data, err = Normalize(data); err != nil {
		return value, err
	}
	var header Header
	if err := json.Unmarshal(data, &header); err != nil {
		return value, fmt.Errorf("it is not a whole %s file: %w", want.Kind, located(data, err))
	}
	if header.Kind != want.Kind {
		if header.Kind == "" {
			return value, fmt.Errorf("it is not a stornad %s file", want.Kind)
		}
		return value, fmt.Errorf("it is a %.20q file, not a %s file", header.Kind, want.Kind)
	}
	if err := codec.CheckVersion(want.Kind+" file", header.Version, want.Version); err != nil {
		return value, err
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return value, located(data, decoder.Decode(&value))
}

func located(data []byte, err error) error {
	line := func(offset int64) int { return 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n")) }
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: %w", line(syntax.Offset), err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("line %d: %q cannot be %s", line(wrong.Offset), wrong.Field, wrong.Value)
	}
	return err
}

// EncodeJSON returns value as an indented JSON file.
func EncodeJSON[T any](value T) []byte {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		panic(fmt.Sprintf("text: %T cannot be encoded: %v", value, err))
	}
	return append(data, '\n')
}

// Safe escapes whatever in s a terminal would act on or hide: control and
// direction characters, and bytes that are not UTF-8.
func Safe(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(s[:size])
		} else {
			out.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		}
		s = s[size:]
	}
	return out.String()
}
