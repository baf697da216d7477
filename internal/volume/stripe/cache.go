package stripe

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/storna/storna/internal/plumbing/durable"
)

// A Cache is a folder of the pieces of metadata stripes, or "" for none. It is only a
// hint: whoever reads from it checks the bytes, and no failure in it is an error.
type Cache string

func (c Cache) path(s *Stripe, column int) string {
	return filepath.Join(string(c), fmt.Sprintf("%x-%d-%d", s.Run[:], s.Offsets[0], column))
}

func (c Cache) read(s *Stripe, column, offset int, into []byte) bool {
	if c == "" {
		return false
	}
	file, err := os.Open(c.path(s, column))
	if err != nil {
		return false
	}
	defer file.Close()
	_, err = file.ReadAt(into, int64(offset))
	return err == nil
}

// put keeps pieces, from a column on. A file that is cut short only fails the reads beyond its end.
func (c Cache) put(s *Stripe, first int, pieces [][]byte) {
	if c == "" || os.MkdirAll(string(c), 0o700) != nil {
		return
	}
	for i, piece := range pieces {
		if len(piece) > 0 {
			_ = os.WriteFile(c.path(s, first+i), piece, 0o600)
		}
	}
}

func (c Cache) remove(s *Stripe, columns int) {
	for column := 0; column < columns && c != ""; column++ {
		_ = os.Remove(c.path(s, column))
	}
}

// Trim removes all but the stripes in a set.
func (c Cache) Trim(kept *Set) {
	entries, _ := os.ReadDir(string(c))
	first := Set{columns: kept.listed()[:min(len(kept.listed()), 1)]}
	for _, entry := range entries {
		run, rest, _ := strings.Cut(entry.Name(), "-")
		digits, _, _ := strings.Cut(rest, "-")
		offset, _ := strconv.ParseUint(digits, 10, 32)
		raw, _ := hex.DecodeString(run)
		if len(raw) != len(Run{}) || !first.overlaps(Copies{{Run: Run(raw), Offsets: []uint32{uint32(offset)}}}) {
			durable.RemoveAll(filepath.Join(string(c), entry.Name()))
		}
	}
}
