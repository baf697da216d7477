package segment

import (
	"math/rand/v2"
	"testing"

	"github.com/storna/storna/proofs/por"
)

// anyLabels stands in where only the segments' sizes matter.
type anyLabels struct{ list }

func (anyLabels) At(positions []uint64) []por.Label { return make([]por.Label, len(positions)) }

// BenchmarkEditsAnywhere is the paper's workload: inserts too fall at random places, one edit at a time, on 2^24 chunks.
func BenchmarkEditsAnywhere(b *testing.B) {
	random, count := rand.New(rand.NewPCG(1, 2)), uint64(1<<24)
	table := Table{}.Apply([]Edit{{Add: count}}, anyLabels{})
	for range 100_000 {
		edit := [...]Edit{{Add: 1}, {Drop: 1}, {Drop: 1, Add: 1}}[random.IntN(3)]
		edit.At = random.Uint64N(count)
		table, count = table.Apply([]Edit{edit}, anyLabels{}), count+edit.Add-edit.Drop
	}
	b.ReportMetric(float64(len(table.Bytes()))/1e6, "table-MB")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkSignASegment(b *testing.B) {
	labels := run(1, MaxSize)
	for b.Loop() {
		signKey.Sign(labels)
	}
}
