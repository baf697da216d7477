package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// NodeError says which storage node failed. A refusal on policy is for the owner to mend.
func NodeError(node ledger.Identity, err error) error {
	switch {
	case err == nil, errors.Is(err, context.Canceled), errors.Is(err, ErrOffline), errors.As(err, new(namedError)):
		return err
	case errors.As(err, new(*p2p.VersionError)):
		return err
	case errors.Is(err, p2p.ErrUnreachable):
		return fmt.Errorf("storage node %s %w", node.Short(), p2p.ErrUnreachable)
	case errors.Is(err, p2p.Denied):
		return namedError{fault.Inputf("storage node %s: %w", node.Short(), err), node}
	}
	return namedError{fmt.Errorf("storage node %s: %w", node.Short(), err), node}
}

// A namedError has its node's name already.
type namedError struct {
	error
	node ledger.Identity
}

// Culprit returns the storage node that was reached, and failed with err.
func Culprit(err error) (ledger.Identity, bool) {
	named, ok := errors.AsType[namedError](err)
	return named.node, ok
}

func (e namedError) Unwrap() error { return e.error }

// IsDown reports a node that does not answer, or cannot use its disk, while this machine's link works.
func IsDown(err error) bool {
	return (p2p.Curable(err) || errors.Is(err, p2p.Failed)) && !errors.Is(err, ErrOffline)
}
