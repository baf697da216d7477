package main

import (
	"context"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/ledger/ledgertest"
)

// rehearsal returns a small quick certificate with an outage and a stall, which takes a verifier through most of its code. It is always the same.
func rehearsal() (network, certificate []byte, err error) {
	g := ledgertest.NewGenesis()
	chain := ledgertest.New(g)
	chain.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	chain.Admit(chain.Update("rehearsal", 99, map[string]ledger.Labels{"a": ledgertest.Extent("a", 1), "b": ledgertest.Extent("b", 1)}))
	receipt := chain.Receipt("rehearsal")
	chain.Run(2)
	chain.Run(2, "a")
	chain.Stall(9)
	chain.Run(2)
	options := audit.DefaultOptions()
	options.Quick, options.Certify = true, true
	report, err := audit.Run(context.Background(), g, receipt, []audit.Peer{chain}, chain.Now(), options)
	if err != nil {
		return nil, nil, err
	}
	return ledger.NetworkFile{Genesis: g}.Encode(), report.Certificate, nil
}
