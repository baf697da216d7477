package codec

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"sync"

	"github.com/fxamacker/cbor/v2"
)

// ErrMalformed reports bytes that are not the one encoding of a value.
var ErrMalformed = errors.New("malformed data")

var errCut = fmt.Errorf("%w: it is cut short", ErrMalformed)

// LinkPrefix precedes the digest in an encoded link: tag 42, a 37-byte string,
// the identity multibase, then CID version 1, dag-cbor and 32 bytes of SHA-256.
const LinkPrefix = "\xd8\x2a\x58\x25\x00\x01\x71\x12\x20"

// CBOR major types.
const (
	majorUint   = 0
	majorBytes  = 2
	majorText   = 3
	majorArray  = 4
	majorTag    = 6
	majorSimple = 7
)

// A shape is what the encoding of a Go type looks like.
//
// The CBOR library forgives nulls, long integers and arrays of the wrong
// length, and sizes a slice before it reads the elements, so that one byte of
// input can cost a whole struct. Checking the shape first rules all that out.
type shape struct {
	major   byte
	fixed   bool // the header's argument must equal length
	length  uint64
	fields  []*shape
	later   [][]byte // the zero encodings of the fields at the end that may be left off
	element *shape
	size    uint64 // of an element in memory
}

var shapes sync.Map

func shapeOf(t reflect.Type) *shape {
	if known, ok := shapes.Load(t); ok {
		return known.(*shape)
	}
	s := newShape(t)
	shapes.Store(t, s)
	return s
}

func newShape(t reflect.Type) *shape {
	switch kind := t.Kind(); {
	case kind == reflect.Array && reflect.PointerTo(t).Implements(reflect.TypeFor[cbor.Unmarshaler]()):
		return &shape{major: majorTag, fixed: true, length: 42}
	case kind >= reflect.Uint8 && kind <= reflect.Uint64:
		return &shape{major: majorUint}
	case kind == reflect.Bool:
		return &shape{major: majorSimple}
	case kind == reflect.String:
		return &shape{major: majorText}
	case kind == reflect.Array && t.Elem().Kind() == reflect.Uint8:
		return &shape{major: majorBytes, fixed: true, length: uint64(t.Len())}
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return &shape{major: majorBytes}
	case kind == reflect.Slice:
		return &shape{major: majorArray, element: shapeOf(t.Elem()), size: uint64(t.Elem().Size())}
	case kind == reflect.Struct:
		s := &shape{major: majorArray, fixed: true}
		for field := range t.Fields() {
			if field.IsExported() {
				s.fields = append(s.fields, shapeOf(field.Type))
				s.length++
			}
			if field.Tag.Get("codec") == "later" {
				s.later = append(s.later, Encode(reflect.Zero(field.Type).Interface()))
			}
		}
		return s
	}
	panic(fmt.Sprintf("codec: %v is outside the subset", t))
}

// No real message's slices take more memory than this per byte of input, beyond a small allowance.
const (
	maxExpansion = 8
	allowance    = 64 << 10
)

// checkValue returns what follows the first value in data.
func checkValue(data []byte, s *shape) ([]byte, error) {
	var memory uint64
	rest, err := checkShape(data, s, &memory)
	if err == nil && memory > maxExpansion*uint64(len(data)-len(rest))+allowance {
		err = fmt.Errorf("%w: it is mostly empty records", ErrMalformed)
	}
	return rest, err
}

func checkShape(data []byte, s *shape, memory *uint64) ([]byte, error) {
	major, argument, rest, err := readHeader(data)
	if err != nil {
		return nil, err
	}
	if major != s.major || s.fixed && !s.allows(argument) {
		return nil, fmt.Errorf("%w: a field has the wrong type or size", ErrMalformed)
	}
	switch major {
	case majorSimple:
		if argument != 20 && argument != 21 {
			return nil, fmt.Errorf("%w: a field is neither true nor false", ErrMalformed)
		}
	case majorTag:
		if !bytes.HasPrefix(data, []byte(LinkPrefix)) {
			return nil, fmt.Errorf("%w: a link is not a SHA-256 DAG-CBOR CID", ErrMalformed)
		}
		return skip(data[len(LinkPrefix):], 32)
	case majorBytes, majorText:
		return skip(rest, argument)
	case majorArray:
		var last []byte
		for i := uint64(0); i < argument && err == nil; i++ {
			next := s.element
			if s.fixed {
				next = s.fields[i]
			}
			*memory += s.size
			last = rest
			rest, err = checkShape(rest, next, memory)
		}
		if err == nil && len(s.later) > 0 && s.endsInZero(argument, last[:len(last)-len(rest)]) {
			return nil, fmt.Errorf("%w: a record ends with an empty field", ErrMalformed)
		}
	}
	return rest, err
}

func skip(data []byte, n uint64) ([]byte, error) {
	if n > uint64(len(data)) {
		return nil, errCut
	}
	return data[n:], nil
}

func readHeader(data []byte) (major byte, argument uint64, rest []byte, err error) {
	if len(data) == 0 {
		return 0, 0, nil, errCut
	}
	major, info := data[0]>>5, data[0]&31
	if info < 24 {
		return major, uint64(info), data[1:], nil
	}
	if info > 27 {
		return 0, 0, nil, fmt.Errorf("%w: a length is not stated", ErrMalformed)
	}
	width := uint64(1) << (info - 24)
	if rest, err = skip(data[1:], width); err != nil {
		return 0, 0, nil, err
	}
	for _, b := range data[1 : 1+width] {
		argument = argument<<8 | uint64(b)
	}
	if argument < max(24, uint64(1)<<(4*width)) {
		return 0, 0, nil, fmt.Errorf("%w: a number is not in its shortest form", ErrMalformed)
	}
	return major, argument, rest, nil
}
