package codec

import (
	"encoding/hex"
	"errors"
	"reflect"
	"testing"
)

type pair struct {
	_    struct{} `cbor:",toarray"`
	A, B uint8
}

// grown has one later field of each kind.
type grown struct {
	_      struct{} `cbor:",toarray"`
	First  uint64
	Number uint64   `codec:"later"`
	Hash   [2]byte  `codec:"later"`
	Record pair     `codec:"later"`
	List   []uint64 `codec:"later"`
}

type plainGrown grown

func (g grown) MarshalCBOR() ([]byte, error)     { return Trim(plainGrown(g)) }
func (g *grown) UnmarshalCBOR(data []byte) error { return Pad(data, (*plainGrown)(g)) }

func TestLaterFieldsAreLeftOffFromTheEnd(t *testing.T) {
	for want, value := range map[string]grown{
		"8100":                   {},
		"820102":                 {First: 1, Number: 2},
		"830100420007":           {First: 1, Hash: [2]byte{0, 7}},
		"840100420000820007":     {First: 1, Record: pair{B: 7}},
		"8501004200008200008100": {First: 1, List: []uint64{0}},
		// An empty list is zero, though it is not nil.
		"8101": {First: 1, List: []uint64{}},
	} {
		data := Encode(value)
		if hex.EncodeToString(data) != want {
			t.Errorf("%+v encodes as %x, want %s", value, data, want)
		}
		if value.List == nil {
			value.List = []uint64{}
		}
		// A short record must not take its neighbour for its own fields.
		if got, err := Decode[[]grown](Encode([]grown{value, value})); err != nil || !reflect.DeepEqual(got, []grown{value, value}) {
			t.Errorf("%s decodes as %+v: %v", want, got, err)
		}
	}
}

func TestARecordWithLaterFieldsHasOneEncoding(t *testing.T) {
	for name, text := range map[string]string{
		"ends in a zero number":  "820100",
		"ends in a zero hash":    "830102420000",
		"ends in a zero record":  "840102420007820000",
		"ends in an empty list":  "85010242000782000780",
		"lacks a first field":    "80",
		"a field too many":       "860102420007820007810101",
		"a short inner record":   "8401024200078107",
		"a later field too long": "82011802",
		"cut in a later field":   "8301024200",
	} {
		data, _ := hex.DecodeString(text)
		if _, err := Decode[grown](data); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// Another decoder may call UnmarshalCBOR, with no check of the shape before it.
func TestPadRefusesWhatIsNotItsRecord(t *testing.T) {
	for _, text := range []string{"", "01", "4101", "80", "86010101010101", "9801"} {
		data, _ := hex.DecodeString(text)
		if err := Pad(data, new(plainGrown)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
