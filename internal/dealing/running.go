package dealing

import (
	"os"
	"strings"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// Running returns the aliases of the volumes that commands of this home are changing, new volumes included.
func (d *Dealer) Running() (aliases []tree.Hash) {
	entries, _ := os.ReadDir(d.Memory.dir) // a command that loses its upload sends it again
	for _, entry := range entries {
		name, isLock := strings.CutSuffix(entry.Name(), ".lock")
		var alias tree.Hash
		if isLock && alias.UnmarshalText([]byte(name)) == nil && d.Claimed(ledger.VolumeID{Alias: alias}) {
			aliases = append(aliases, alias)
		}
	}
	return aliases
}
