package codec

import (
	"bytes"
	"reflect"
	"slices"
)

// A record grows by fields at its end, tagged `codec:"later"`. Those that are zero are left
// off from the end, so a record that uses none keeps the bytes that it always had.
// Such a type's MarshalCBOR calls Trim, and its UnmarshalCBOR calls Pad, each on a twin type without those methods.

// Trim encodes a record that has later fields.
func Trim[T any](value T) ([]byte, error) {
	data := Encode(value)
	zeros, fields := shapeOf(reflect.TypeFor[T]()).later, reflect.ValueOf(value)
	for i := range zeros {
		field := fields.Field(fields.NumField() - 1 - i)
		if !field.IsZero() && !bytes.Equal(Encode(field.Interface()), zeros[len(zeros)-1-i]) {
			break
		}
		data = data[:len(data)-len(zeros[len(zeros)-1-i])]
		data[0]-- // no record has 24 fields, so this byte counts them
	}
	return data, nil
}

// Pad decodes what Trim returned.
func Pad[T any](data []byte, value *T) error {
	s := shapeOf(reflect.TypeFor[T]())
	major, count, _, _ := readHeader(data) // it gives no array if it fails
	if major != majorArray || !s.allows(count) {
		return ErrMalformed
	}
	if absent := int(s.length - count); absent > 0 {
		data = slices.Concat(append([][]byte{{data[0] + byte(absent)}, data[1:]}, s.later[len(s.later)-absent:]...)...)
	}
	return decoder.Unmarshal(data, value)
}

// allows reports whether a value of a fixed shape may have that length.
func (s *shape) allows(length uint64) bool {
	return length <= s.length && length >= s.length-uint64(len(s.later))
}

// endsInZero reports whether a record of count fields has a later field, last, that it should have left off.
func (s *shape) endsInZero(count uint64, last []byte) bool {
	at := len(s.later) - 1 - int(s.length-count)
	return at >= 0 && bytes.Equal(last, s.later[at])
}
