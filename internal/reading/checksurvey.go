package reading

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// A chunkSurvey has storage nodes read their chunks for a check: each chunk once, however many versions list it.
// A nil survey is for a reader without the owner's key, and finds nothing.
type chunkSurvey struct {
	transfer *transfer.Transfer
	keys     *keyring.Keys

	nodes          []ledger.Identity // in the order in which they were first asked
	asked, lacking transfer.Holdings
	failed         map[ledger.Identity]error
}

func (h *History) newSurvey() (*chunkSurvey, error) {
	if !h.owned {
		return nil, nil
	}
	keys, err := h.reader.dealer.Owner.KeysOf(&h.Volume.Newest.Terms)
	if err != nil {
		return nil, err
	}
	return &chunkSurvey{
		transfer: h.reader.dealer.Transfer(h.Volume), keys: keys,
		asked: transfer.Holdings{}, lacking: transfer.Holdings{}, failed: map[ledger.Identity]error{},
	}, nil
}

// damage returns the stripes of one version that too few of its holders have.
func (s *chunkSurvey) damage(ctx context.Context, holders []ledger.Identity, store *stripe.Store) (*stripe.Damage, error) {
	if s == nil {
		return nil, nil
	}
	chunks := store.Chunks()
	unasked := transfer.HoldingsOf(holders, chunks)
	for node, labels := range unasked {
		unasked[node] = labels.Minus(s.asked[node])
		s.asked[node] = s.asked[node].Union(labels)
	}
	s.nodes = root.NodesOf(slices.Concat(s.nodes, holders))
	answering := slices.DeleteFunc(root.NodesOf(holders), func(node ledger.Identity) bool { return s.failed[node] != nil })
	lacking, errs := s.transfer.Survey(ctx, s.keys, answering, unasked)
	for i, node := range answering {
		if errors.Is(errs[i], transfer.ErrOffline) || ctx.Err() != nil {
			return nil, cmp.Or(ctx.Err(), errs[i])
		}
		s.failed[node] = errs[i]
		s.lacking[node] = s.lacking[node].Union(lacking[node])
	}
	for node, err := range s.failed {
		if err != nil {
			s.lacking[node] = s.asked[node]
		}
	}
	return store.Mend(ctx, stripe.Mending{Lacking: s.lacking.ByColumn(holders, chunks)})
}

// warn names the nodes that failed, or lack chunks.
func (s *chunkSurvey) warn() {
	if s == nil {
		return
	}
	const advice = "`stornad repair` restores the margin"
	for _, node := range s.nodes {
		lacking := s.lacking[node].Count()
		if s.failed[node] != nil {
			s.transfer.Notify("warning: %v, so its share is not counted; %s", s.failed[node], advice)
		} else if lacking > 0 {
			s.transfer.Notify("warning: storage node %s lacks %s; %s", node.Short(), units.Count(lacking, "chunk"), advice)
		}
	}
}
