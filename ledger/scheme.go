package ledger

import (
	"errors"
	"fmt"

	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// A SchemeID names a proof of retrievability.
type SchemeID uint8

// The schemes.
const (
	// SchemePublic is the scheme of package por, which anyone can verify.
	SchemePublic SchemeID = 1
	// SchemeDelegated is that of package dpos. The ledger records its answers, and cannot verify them.
	SchemeDelegated SchemeID = 2
	// SchemeSegmented is that of package segment: por's proofs, with a table of segments in place of the labels.
	SchemeSegmented SchemeID = 3
)

// Answer returns the entry's form of a proof. The other schemes' start with
// their number, which no proof of the public one does.
func (id SchemeID) Answer(proof []byte) []byte {
	if id == SchemePublic {
		return proof
	}
	return append([]byte{byte(id)}, proof...)
}

// A Statement says that Proof answers Challenge on Chunks of the Labels, or of the Table.
type Statement struct {
	Scheme    SchemeID
	Key       []byte
	Labels    Labels
	Table     segment.Table
	Challenge tree.Hash
	Chunks    int
	Proof     []byte
}

// Expand returns the chunks and weights that a challenge of SchemePublic stands for.
func (s Statement) Expand() por.Challenge { return por.NewChallenge(s.Challenge, s.Labels, s.Chunks) }

// Delegated returns a statement of SchemeDelegated in its package's terms.
func (s Statement) Delegated() dpos.Statement {
	return dpos.Statement{Key: s.Key, Challenge: dpos.Challenge{Seed: s.Challenge, Index: s.Labels, Chunks: s.Chunks}, Proof: s.bare()}
}

// Segmented returns a statement of SchemeSegmented in its package's terms.
func (s Statement) Segmented() segment.Statement {
	return segment.Statement{Key: s.Key, Challenge: segment.Challenge{Seed: s.Challenge, Table: s.Table, Chunks: s.Chunks}, Proof: s.bare()}
}

// bare undoes Answer. It returns nil for an answer of another scheme.
func (s Statement) bare() []byte {
	if len(s.Proof) == 0 || s.Proof[0] != byte(s.Scheme) {
		return nil
	}
	return s.Proof[1:]
}

// A scheme is all that the ledger needs of a proof of retrievability.
type scheme struct {
	checkKey  func(key []byte) error
	maxAnswer func(chunks int) int
	verify    func(statements []Statement, workers int) []error
}

var schemes = map[SchemeID]scheme{
	SchemePublic:    {checkPublicKey, func(int) int { return por.ProofSize }, verifyPublic},
	SchemeDelegated: {dpos.CheckKey, func(int) int { return 1 + dpos.ProofSize }, checkRecorded},
	SchemeSegmented: {segment.CheckKey, func(chunks int) int { return 1 + segment.MaxProofSize(chunks) }, verifySegmented},
}

func (id SchemeID) scheme() (scheme, error) {
	s, known := schemes[id]
	if !known {
		return s, fmt.Errorf("proof scheme %d is unknown to this build", id)
	}
	return s, nil
}

func (id SchemeID) checkKey(key []byte) error {
	scheme, err := id.scheme()
	if err != nil {
		return err
	}
	return scheme.checkKey(key)
}

// Weight returns how many deals of SchemePublic take the room, in a slot, of
// one deal of this scheme. Limits on deals count by it.
func (g *Genesis) Weight(id SchemeID) int {
	scheme, err := id.scheme()
	if err != nil {
		return 1
	}
	return (scheme.maxAnswer(int(g.Challenged)) + por.ProofSize - 1) / por.ProofSize
}

// VerifyProofs checks statements in batches on up to workers cores (all, if 0)
// and returns each one's error. Of SchemeDelegated it checks only the form.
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

func checkPublicKey(key []byte) error {
	_, err := por.ParsePublicKey(key)
	return err
}

func verifyPublic(statements []Statement, workers int) []error {
	batch := make([]por.Statement, len(statements))
	for i, s := range statements {
		batch[i] = por.Statement{Key: s.Key, Challenge: s.Expand(), Proof: s.Proof}
	}
	return por.Verify(batch, workers)
}

func checkRecorded(statements []Statement, _ int) []error {
	errs := make([]error, len(statements))
	for i, s := range statements {
		if len(s.bare()) != dpos.ProofSize {
			errs[i] = errors.New("the answer does not have the delegated scheme's form")
		}
	}
	return errs
}

func verifySegmented(statements []Statement, workers int) []error {
	batch := make([]segment.Statement, len(statements))
	for i, s := range statements {
		batch[i] = s.Segmented()
	}
	return segment.Verify(batch, workers)
}
