package codec

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
)

// ErrNewer reports a format version that this build does not know.
var ErrNewer = errors.New("upgrade stornad to read it")

// CheckVersion refuses any version of a format but the supported one.
func CheckVersion(format string, version, supported uint64) error {
	if version > supported {
		return fmt.Errorf("the %s has format version %d, and this build knows %d; %w", format, version, supported, ErrNewer)
	}
	if version != supported {
		return fmt.Errorf("%w: the %s has no valid format version", ErrMalformed, format)
	}
	return nil
}

// A File is a binary file format: the line "stornad KIND VERSION", one value,
// and the SHA-256 of both, which tells damage from everything else.
type File[T any] struct {
	Kind    string
	Version uint64
}

// Encode returns the contents of a file that holds value.
func (f File[T]) Encode(value T) []byte {
	data := append(fmt.Appendf(nil, "stornad %s %d\n", f.Kind, f.Version), Encode(value)...)
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

// Decode reads what Encode returned.
func (f File[T]) Decode(data []byte) (value T, err error) {
	rest, ok := bytes.CutPrefix(data, []byte("stornad "+f.Kind+" "))
	if !ok {
		return value, fmt.Errorf("%w: it is not a stornad %s", ErrMalformed, f.Kind)
	}
	end := len(data) - sha256.Size
	if len(rest) < sha256.Size || sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]) {
		return value, fmt.Errorf("%w: the %s was cut or altered", ErrMalformed, f.Kind)
	}
	line, body, _ := bytes.Cut(rest[:len(rest)-sha256.Size], []byte("\n"))
	version, err := strconv.ParseUint(string(line), 10, 32)
	if err != nil || strconv.FormatUint(version, 10) != string(line) {
		version = 0
	}
	if err := CheckVersion(f.Kind, version, f.Version); err != nil {
		return value, err
	}
	return Decode[T](body)
}
