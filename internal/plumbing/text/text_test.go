package text

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/storna/storna/internal/plumbing/codec"
)

type note struct {
	Header
	Name string `json:"name"`
}

var noteHeader = Header{Kind: "note", Version: 1}

func TestFilesOpenAsEditorsLeaveThem(t *testing.T) {
	plain := string(EncodeJSON(note{noteHeader, "Zoë"}))
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		out, _ := unicode.UTF16(order, mark).NewEncoder().String(plain)
		return out
	}
	for name, data := range map[string]string{
		"mark":        "\ufeff" + plain,
		"CRLF":        strings.ReplaceAll(plain, "\n", "\r\n"),
		"blank lines": "\n\n" + strings.ReplaceAll(plain, "\n", "\n\n"),
		"UTF-16LE":    utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":    utf16(unicode.BigEndian, unicode.UseBOM),
		"two marks":   "\ufeff\ufeff" + plain,
	} {
		if got, err := DecodeJSON[note]([]byte(data), noteHeader); err != nil || got.Name != "Zoë" {
			t.Errorf("%s: %q, %v", name, got.Name, err)
		}
	}
}

func TestBadFilesAreExplained(t *testing.T) {
	for data, want := range map[string]string{
		`{"stornad":"note","version":1,"name":"Zo` + "\xeb\"}": "save it as UTF-8",
		`{"stornad":"note","version":1,"title":""}`:            `"title"`,
		`{"stornad":"note","version":1,` + "\n" + `"name":4}`:  `line 2: "name" cannot be number`,
		`{"stornad":"key","version":1}`:                        `a "key" file, not a note file`,
		`{"stornad":"note",`:                                   "not a whole note file",
		"{\x00}\x00":                                           "UTF-16 without a byte-order mark",
		"\x00{\x00}":                                           "UTF-16 without a byte-order mark",
		`{}`:                                                   "not a stornad note file",
	} {
		if _, err := DecodeJSON[note]([]byte(data), noteHeader); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %s", data, err, want)
		}
	}
	if _, err := DecodeJSON[note]([]byte(`{"stornad":"note","version":2,"new":1}`), noteHeader); !errors.Is(err, codec.ErrNewer) {
		t.Errorf("a newer file: %v", err)
	}
}

func TestSafe(t *testing.T) {
	if got, want := Safe("é \"x\"\x1b[2J\n\xff\u202e"), `é "x"\x1b[2J\n\xff\u202e`; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func FuzzNormalize(f *testing.F) {
	for _, seed := range []string{"\xff\xfea\x00", "\xfe\xff\xd8", "\ufeffa\r\n\x1a"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		once, err := Normalize(data)
		if err != nil {
			return
		}
		if twice, err := Normalize(once); err != nil || string(twice) != string(once) {
			t.Fatalf("%q became %q, then %q (%v)", data, once, twice, err)
		}
	})
}
