//go:build js

package main

import (
	"errors"
	"slices"
	"syscall/js"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// A batch shares one pairing check, and takes a worker under a second.
const batchProofs = 25

// A statement is a ledger.Statement on its way to a worker.
type statement struct {
	_         struct{} `cbor:",toarray"`
	Scheme    ledger.SchemeID
	Key       []byte
	Labels    ledger.Labels
	Table     []byte
	Challenge tree.Hash
	Chunks    uint32
	Proof     []byte
}

// workers spreads proofs over the page's other workers.
type workers struct{ failure error }

var errUnchecked = errors.New("it was not checked")

// VerifyProofs implements audit.ProofChecker. The page begins no batch after one with a bad proof.
func (w *workers) VerifyProofs(statements []ledger.Statement) []error {
	errs, batches := slices.Repeat([]error{errUnchecked}, len(statements)), js.Global().Get("Array").New()
	for batch := range slices.Chunk(statements, batchProofs) {
		sent := make([]statement, len(batch))
		for i, s := range batch {
			sent[i] = statement{Scheme: s.Scheme, Key: s.Key, Labels: s.Labels, Table: s.Table.Bytes(), Challenge: s.Challenge, Chunks: uint32(s.Chunks), Proof: s.Proof}
		}
		batches.Call("push", map[string]any{"count": len(batch), "bytes": arrayOf(codec.Encode(sent))})
	}
	results, err := await(host.Call("proofs", batches))
	if w.failure = err; err != nil {
		return errs
	}
	for i := range min(results.Length(), len(errs)) {
		if errs[i] = nil; results.Index(i).String() != "" {
			errs[i] = errors.New(results.Index(i).String())
		}
	}
	return errs
}

// verifyProofs returns for each proof of a batch why it is bad, or "". It returns none if it cannot read the batch.
func verifyProofs(batch js.Value) []string {
	sent, err := codec.Decode[[]statement](bytesOf(batch))
	if err != nil {
		return []string{}
	}
	statements := make([]ledger.Statement, len(sent))
	for i, s := range sent {
		statements[i] = ledger.Statement{Scheme: s.Scheme, Key: s.Key, Labels: s.Labels, Challenge: s.Challenge, Chunks: int(s.Chunks), Proof: s.Proof}
		if len(s.Table) > 0 {
			if statements[i].Table, err = segment.ParseTable(s.Table); err != nil {
				return []string{}
			}
		}
	}
	results := make([]string, len(statements))
	for i, err := range ledger.VerifyProofs(statements, 0) {
		if err != nil {
			results[i] = err.Error()
		}
	}
	return results
}
