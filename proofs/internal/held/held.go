// Package held is a small tagged file, for the tests of schemes that are built on por.
package held

import (
	"sync"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/por"
)

var (
	key    = sync.OnceValue(func() *por.SecretKey { return por.NewSecretKey([32]byte{}) })
	powers = sync.OnceValue(func() *por.Powers { return key().Powers() })
	tag    = sync.OnceValue(func() por.Tag { return must.Get(key().Tag(por.Label{}, []byte("kept"))) })
)

type oneChunk struct{}

func (oneChunk) Count() uint64 { return 1 }

func (oneChunk) At([]uint64) []por.Label { return []por.Label{{}} }

// File returns the file, as a verifier knows it.
func File() por.File { return por.File{Key: key().Public().Bytes(), Index: oneChunk{}, Challenged: 64} }

// Kept answers from the file.
func Kept(c por.Challenge) ([]byte, error) { return answer(c, "kept") }

// Lost answers from its tag alone.
func Lost(c por.Challenge) ([]byte, error) { return answer(c, "lost") }

func answer(c por.Challenge, chunk string) ([]byte, error) {
	return por.Prove(powers(), c, func(por.Label) ([]byte, por.Tag, error) { return []byte(chunk), tag(), nil })
}
