package keyguard

import (
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/stripe"
)

func TestWithholdKeyInUTF16(t *testing.T) {
	guard := Guard{Secret: &stripe.Key{1}, Notify: t.Errorf}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoding := unicode.UTF16(order, mark)
			contents := must.Get(encoding.NewEncoder().Bytes(guard.File()))
			if guard.Withhold("copy", contents) == "" {
				t.Errorf("a key in %v is stored", encoding)
			}
		}
	}
}
