package ledger

import "github.com/storna/storna/internal/plumbing/codec"

// These records have later fields, which take no bytes while they are zero.
type (
	plainHeader   Header
	plainEntry    Entry
	plainOutline  Outline
	plainTerms    Terms
	plainTip      Tip
	plainQuery    Query
	plainOpenings Openings
	plainVolume   VolumeState
)

// MarshalCBOR implements cbor.Marshaler.
func (h Header) MarshalCBOR() ([]byte, error) { return codec.Trim(plainHeader(h)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (h *Header) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainHeader)(h)) }

// MarshalCBOR implements cbor.Marshaler.
func (e Entry) MarshalCBOR() ([]byte, error) { return codec.Trim(plainEntry(e)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (e *Entry) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainEntry)(e)) }

// MarshalCBOR implements cbor.Marshaler.
func (o Outline) MarshalCBOR() ([]byte, error) { return codec.Trim(plainOutline(o)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (o *Outline) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainOutline)(o)) }

// MarshalCBOR implements cbor.Marshaler.
func (t Terms) MarshalCBOR() ([]byte, error) { return codec.Trim(plainTerms(t)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (t *Terms) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainTerms)(t)) }

// MarshalCBOR implements cbor.Marshaler.
func (t Tip) MarshalCBOR() ([]byte, error) { return codec.Trim(plainTip(t)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (t *Tip) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainTip)(t)) }

// MarshalCBOR implements cbor.Marshaler.
func (q Query) MarshalCBOR() ([]byte, error) { return codec.Trim(plainQuery(q)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (q *Query) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainQuery)(q)) }

// MarshalCBOR implements cbor.Marshaler.
func (o Openings) MarshalCBOR() ([]byte, error) { return codec.Trim(plainOpenings(o)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (o *Openings) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainOpenings)(o)) }

// MarshalCBOR implements cbor.Marshaler.
func (v VolumeState) MarshalCBOR() ([]byte, error) { return codec.Trim(plainVolume(v)) }

// UnmarshalCBOR implements cbor.Unmarshaler.
func (v *VolumeState) UnmarshalCBOR(data []byte) error { return codec.Pad(data, (*plainVolume)(v)) }
