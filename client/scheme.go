package client

import (
	"cmp"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
)

// A Scheme says who can verify a volume's answers.
type Scheme string

// The schemes.
const (
	// Public answers are verified by the time nodes, and by anyone with a receipt.
	Public Scheme = "public"
	// Delegated answers are only recorded. The owner verifies them, or an auditor with an AuditorKey. Tagging is far cheaper.
	Delegated Scheme = "delegated"
)

// An Index says how the ledger lists a volume's chunks.
type Index string

// The indexes.
const (
	// Ranges lists runs of labels, and grows with the edits.
	Ranges Index = "ranges"
	// Segmented lists ten bytes for up to a thousand chunks, however they are edited. Answers are larger.
	Segmented Index = "segmented"
)

func namesOf(id ledger.SchemeID) (Scheme, Index) {
	switch id {
	case ledger.SchemeDelegated:
		return Delegated, Ranges
	case ledger.SchemeSegmented:
		return Public, Segmented
	}
	return Public, Ranges
}

// schemeID returns what the options make of a volume's present scheme.
func (o PutOptions) schemeID(present ledger.SchemeID) (ledger.SchemeID, error) {
	scheme, index := namesOf(present)
	switch scheme, index = cmp.Or(o.Scheme, scheme), cmp.Or(o.Index, index); {
	case scheme != Public && scheme != Delegated:
		return 0, fault.Inputf("%q is not a scheme; choose %s or %s", scheme, Public, Delegated)
	case index != Ranges && index != Segmented:
		return 0, fault.Inputf("%q is not an index; choose %s or %s", index, Ranges, Segmented)
	case scheme == Delegated && index == Segmented:
		return 0, fault.Inputf("a volume cannot be both delegated and segmented; pass --scheme %s or --index %s", Public, Ranges)
	case scheme == Delegated:
		return ledger.SchemeDelegated, nil
	case index == Segmented:
		return ledger.SchemeSegmented, nil
	}
	return ledger.SchemePublic, nil
}
