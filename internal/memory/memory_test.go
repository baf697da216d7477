package memory

import (
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/proofs/tree"
)

func TestARecordSurvivesAnyFailedWrite(t *testing.T) {
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		m, alias, acknowledged := Memory{t.TempDir(), disk}, tree.Hash{1}, uint64(0)
		for version := uint64(1); version <= 2; version++ {
			if m.Update(alias, func(r *Record) { r.Version = version }) == nil {
				acknowledged = version
			}
			if r, err := m.Record(alias); err != nil || r.Version < acknowledged {
				t.Fatalf("version %d after %d was acknowledged (%v)", r.Version, acknowledged, err)
			}
		}
	})
}
