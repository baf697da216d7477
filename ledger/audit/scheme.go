package audit

import (
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
)

// A scheme is what an audit needs to know of a proof scheme. The proofs themselves are ledger.VerifyProofs' job.
type scheme interface {
	// ledgerVerifies reports whether the time nodes verified each answer. Otherwise they only recorded it.
	ledgerVerifies() bool
	// canVerify reports whether whoever has key, which may be nil, can verify the answers under a deal's key.
	canVerify(key dpos.Verifier, dealKey []byte) bool
}

// schemeOf is the one place that chooses by the proof scheme.
func schemeOf(id ledger.SchemeID) scheme {
	if id == ledger.SchemeDelegated {
		return delegatedScheme{}
	}
	return publicScheme{}
}

// A publicScheme has answers that anyone can verify.
type publicScheme struct{}

func (publicScheme) ledgerVerifies() bool { return true }

func (publicScheme) canVerify(dpos.Verifier, []byte) bool { return true }

// A delegatedScheme has answers that only the owner and its auditor can verify: see delegated.go.
type delegatedScheme struct{}

func (delegatedScheme) ledgerVerifies() bool { return false }

func (delegatedScheme) canVerify(key dpos.Verifier, dealKey []byte) bool {
	return key != nil && key.Checks(dealKey)
}
