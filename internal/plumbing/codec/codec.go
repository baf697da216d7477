// Package codec is the deterministic DAG-CBOR of every record and message.
//
// It uses a small subset: unsigned integers, booleans, byte and text strings,
// arrays and links. Structs are arrays of their fields. A value has exactly
// one encoding, and Decode accepts no other.
package codec

import (
	"fmt"
	"reflect"

	"github.com/fxamacker/cbor/v2"
)

var encoder, decoder = modes()

func modes() (cbor.EncMode, cbor.DecMode) {
	options := cbor.CoreDetEncOptions()
	options.NilContainers = cbor.NilContainerAsEmpty
	encoder, err := options.EncMode()
	if err != nil {
		panic(err)
	}
	// checkShape has already held every array to the size of the input.
	decoder, err := cbor.DecOptions{MaxArrayElements: 1<<31 - 1}.DecMode()
	if err != nil {
		panic(err)
	}
	return encoder, decoder
}

// Encode returns the encoding of value, whose type must lie within the subset.
func Encode[T any](value T) []byte {
	data, err := encoder.Marshal(value)
	if err != nil {
		panic(fmt.Sprintf("codec: %T cannot be encoded: %v", value, err))
	}
	return data
}

// Decode reads untrusted bytes. What it allocates is proportional to len(data).
func Decode[T any](data []byte) (T, error) {
	value, rest, err := DecodeFirst[T](data)
	if err == nil && len(rest) > 0 {
		err = fmt.Errorf("%w: %d bytes follow its end", ErrMalformed, len(rest))
	}
	return value, err
}

// DecodeFirst is Decode for the first value of a sequence.
func DecodeFirst[T any](data []byte) (value T, rest []byte, err error) {
	if rest, err = checkValue(data, shapeOf(reflect.TypeFor[T]())); err != nil {
		return value, nil, err
	}
	if err := decoder.Unmarshal(data[:len(data)-len(rest)], &value); err != nil {
		return value, nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return value, rest, nil
}
