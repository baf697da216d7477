package p2p

import (
	"errors"
	"fmt"
	"strings"

	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
)

// A Code says what kind of refusal a peer gave. Codes match with errors.Is.
type Code uint8

// The codes. One that this build does not know counts as Failed.
const (
	Failed   Code = iota // the peer could not do it; later it may
	Busy                 // over a rate or concurrency limit
	Invalid              // the request breaks a rule or a size limit
	Denied               // the sender may not ask this, or the peer's policy forbids it
	Full                 // no space
	Conflict             // the request builds on a state that has since changed
	NotFound             // the peer lacks what was asked for
)

func (c Code) Error() string { return fmt.Sprintf("refusal %d", uint8(c)) }

// Errorf returns a refusal for a handler to return.
func (c Code) Errorf(format string, args ...any) error {
	return &Refusal{Code: c, Reason: fmt.Errorf(format, args...).Error()}
}

// A Refusal is a peer's reason for not serving a request.
type Refusal struct {
	_      struct{} `cbor:",toarray"`
	Code   Code
	Reason string
}

const maxReason = 1000

// Error returns the reason, made safe to print.
func (r *Refusal) Error() string { return text.Safe(r.Reason) }

// Unwrap returns the code.
func (r *Refusal) Unwrap() error { return r.Code }

func isRefusal(err error) bool { return errors.As(err, new(*Refusal)) }

// refusalOf turns a handler's error into what the caller is told.
func refusalOf(err error) Refusal {
	reason := err.Error()
	refusal := Refusal{Reason: strings.ToValidUTF8(reason[:min(len(reason), maxReason)], "?")}
	if code, ok := errors.AsType[Code](err); ok {
		refusal.Code = code
	} else if _, broken := errors.AsType[ledger.Rule](err); broken {
		refusal.Code = Invalid
	} else if errors.Is(err, ErrInterrupted) {
		refusal.Code = Busy // the request did not arrive, and should be sent again
	}
	return refusal
}
