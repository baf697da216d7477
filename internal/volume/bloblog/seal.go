package bloblog

import (
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"hash"
	"runtime"
	"sync"

	"github.com/klauspost/compress"
	"github.com/klauspost/compress/zstd"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/tree"
)

// An ID names a blob: a keyed hash of its stream and its bytes.
type ID = tree.Hash

// MaxBlob is the most bytes in a blob.
const MaxBlob = 1280 << 10

// A Compression says how hard to compress.
type Compression uint8

// The choices.
const (
	Auto Compression = iota
	Off
	Max
)

// A sealed blob is a nonce, and then encrypted a form and the payload.
const (
	nonceSize    = 12
	payloadAt    = nonceSize + 1
	overhead     = payloadAt + 16
	formRaw      = 0
	formZstd     = 1
	maxZstdCores = 8
)

// ErrForged reports bytes that are not the blob which the index names. It takes the volume's key to make such.
var ErrForged = errors.New("a blob is not what was stored")

type keys struct {
	aead   cipher.AEAD
	hashes sync.Pool
}

func newKeys(read stripe.Key) *keys {
	k, naming := &keys{aead: read.Derive("blob-key", nil).AEAD()}, read.Derive("blob-name", nil)
	k.hashes.New = func() any { return hmac.New(sha256.New, naming[:]) }
	return k
}

func (k *keys) name(stream stripe.Stream, data []byte) (id ID) {
	mac := k.hashes.Get().(hash.Hash)
	defer k.hashes.Put(mac)
	mac.Reset()
	mac.Write([]byte{byte(stream)})
	mac.Write(data)
	mac.Sum(id[:0])
	return id
}

func newEncoder(level zstd.EncoderLevel) func() *zstd.Encoder {
	return sync.OnceValue(func() *zstd.Encoder {
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<20), // the options are valid
			zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxZstdCores)))
		return encoder
	})
}

var (
	encoders = map[Compression]func() *zstd.Encoder{Auto: newEncoder(zstd.SpeedDefault), Max: newEncoder(zstd.SpeedBestCompression)}
	decoder  = sync.OnceValue(func() *zstd.Decoder {
		decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxBlob), zstd.WithDecoderConcurrency(0)) // the options are valid
		return decoder
	})
	scratches = sync.Pool{New: func() any { return new([]byte) }}
)

// looksRandom spares the compressor a large blob whose samples have nearly eight bits in every byte.
func looksRandom(data []byte) bool {
	const samples, each = 32, 512
	if len(data) < 4*samples*each {
		return false
	}
	var sample [samples * each]byte
	for i := range samples {
		copy(sample[i*each:(i+1)*each], data[i*(len(data)-each)/(samples-1):])
	}
	return float64(compress.ShannonEntropyBits(sample[:])) > 7.97*float64(len(sample))
}

// frame copies data to where seal expects it.
func frame(data []byte) []byte {
	return append(append(make([]byte, 0, overhead+len(data)), make([]byte, payloadAt)...), data...)
}

// seal compresses and encrypts what frame returned, in place if it does not shrink.
func (k *keys) seal(id ID, framed []byte, how Compression) []byte {
	if data := framed[payloadAt:]; how == Max || how == Auto && !looksRandom(data) {
		scratch := scratches.Get().(*[]byte)
		if *scratch = encoders[how]().EncodeAll(data, (*scratch)[:0]); len(*scratch) < len(data) {
			framed = frame(*scratch)
			framed[nonceSize] = formZstd
		}
		scratches.Put(scratch)
	}
	// The same blob may be compressed in two ways, so its name cannot be the nonce.
	rand.Read(framed[:nonceSize])
	return k.aead.Seal(framed[:nonceSize], framed[:nonceSize], framed[nonceSize:], id[:])
}

// decrypt works in place.
func (k *keys) decrypt(id ID, sealed []byte) ([]byte, error) {
	if len(sealed) < overhead {
		return nil, ErrForged
	}
	plain, err := k.aead.Open(sealed[nonceSize:nonceSize], sealed[:nonceSize], sealed[nonceSize:], id[:])
	switch {
	case err == nil && plain[0] == formRaw:
		return plain[1:], nil
	case err == nil && plain[0] == formZstd:
		if plain, err = decoder().DecodeAll(plain[1:], nil); err == nil {
			return plain, nil
		}
	}
	return nil, ErrForged
}

// open also checks the name, since whoever has a share can encrypt.
func (k *keys) open(e entry, sealed []byte) ([]byte, error) {
	data, err := k.decrypt(e.id, sealed)
	if err != nil || k.name(e.place.Stream, data) != e.id {
		return nil, ErrForged
	}
	return data, nil
}

// IsGone reports a blob that the nodes no longer have. One that is forged may still be there, with the other nodes.
func IsGone(err error) bool {
	return stripe.IsFinal(err) && !errors.Is(err, ErrForged) && !errors.Is(err, stripe.ErrMismatch)
}
