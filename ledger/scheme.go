package ledger

import (
	"fmt"

	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A SchemeID names a proof of retrievability.
type SchemeID uint8

// SchemePublic is the scheme of package por, which anyone can verify.
const SchemePublic SchemeID = 1

// A Statement says that Proof answers Challenge on Chunks of the Labels.
type Statement struct {
	Scheme    SchemeID
	Key       []byte
	Labels    Labels
	Challenge tree.Hash
	Chunks    int
	Proof     []byte
}

// Expand returns the chunks and weights that the statement's challenge stands for.
func (s Statement) Expand() por.Challenge { return por.NewChallenge(s.Challenge, s.Labels, s.Chunks) }

// A scheme is all that the ledger needs of a proof of retrievability.
type scheme interface {
	checkKey(key []byte) error
	verify(statements []Statement, workers int) []error
}

func (id SchemeID) scheme() (scheme, error) {
	if id == SchemePublic {
		return publicScheme{}, nil
	}
	return nil, fmt.Errorf("proof scheme %d is unknown to this build", id)
}

func (id SchemeID) checkKey(key []byte) error {
	scheme, err := id.scheme()
	if err != nil {
		return err
	}
	return scheme.checkKey(key)
}

// VerifyProofs checks statements in batches on up to workers cores (all, if 0)
// and returns each one's error.
func VerifyProofs(statements []Statement, workers int) []error {
	positions := map[SchemeID][]int{}
	for i, statement := range statements {
		positions[statement.Scheme] = append(positions[statement.Scheme], i)
	}
	errs := make([]error, len(statements))
	for id, group := range positions {
		batch := make([]Statement, len(group))
		scheme, unknown := id.scheme()
		for i, position := range group {
			batch[i], errs[position] = statements[position], unknown
		}
		if unknown == nil {
			for i, err := range scheme.verify(batch, workers) {
				errs[group[i]] = err
			}
		}
	}
	return errs
}

type publicScheme struct{}

func (publicScheme) checkKey(key []byte) error {
	_, err := por.ParsePublicKey(key)
	return err
}

func (publicScheme) verify(statements []Statement, workers int) []error {
	batch := make([]por.Statement, len(statements))
	for i, s := range statements {
		batch[i] = por.Statement{Key: s.Key, Challenge: s.Expand(), Proof: s.Proof}
	}
	return por.Verify(batch, workers)
}
