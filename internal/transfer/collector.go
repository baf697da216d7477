package transfer

import (
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// maxLoose is how many single labels of a node wait to be joined into ranges.
const maxLoose = 1 << 14

// A Collector gathers labels one by one, in little memory. The zero value is empty.
type Collector struct {
	joined Holdings
	loose  map[ledger.Identity][]por.Label
}

// Add puts in one label of a node.
func (c *Collector) Add(node ledger.Identity, label por.Label) {
	if c.loose == nil {
		c.joined, c.loose = Holdings{}, map[ledger.Identity][]por.Label{}
	}
	c.loose[node] = append(c.loose[node], label)
	if len(c.loose[node]) >= maxLoose {
		c.Holdings()
	}
}

// Holdings returns all that have been added.
func (c *Collector) Holdings() Holdings {
	for node, labels := range c.loose {
		c.joined[node] = c.joined[node].Union(ledger.LabelsOf(labels...))
	}
	clear(c.loose)
	return c.joined
}
