package durability

import (
	"fmt"
	"math"
	"strconv"
	"testing"
)

const (
	terabyte          = 1e12
	chunkBytes        = 128 << 10
	volumeBytes       = terabyte
	keeperBytesAnHour = 100e6 / 8 * 3600
	defaultGraceSlots = 24
)

// defaultLayouts follows defaultLayout in internal/transfer.
var defaultLayouts = []layout{{4, 2, 6}, {2, 2, 4}, {2, 1, 3}, {1, 1, 2}, {4, 2, 1}}

func (l layout) String() string { return fmt.Sprintf("%d+%d on %d", l.data, l.parity, l.nodes) }

// assumed returns the scenario of docs/durability.md in which that share of the nodes is lost within a year.
func assumed(l layout, yearlyLoss float64, k *keeper) scenario {
	return scenario{
		layout:       l,
		stripes:      int(math.Ceil(volumeBytes / float64(l.data*chunkBytes))),
		nodeLossRate: -math.Log1p(-yearlyLoss) / year,
		rotRate:      chunkBytes / terabyte / year,
		scrubEvery:   30 * day,
		nodeOutages:  outages{every: 60 * day, lasting: 12 * hour},
		keeper:       k,
	}
}

func assumedKeeper() *keeper {
	return &keeper{graceSlots: defaultGraceSlots, moveTakes: volumeBytes / keeperBytesAnHour, outages: outages{every: 60 * day, lasting: 3 * day}}
}

// percent gives two digits, or the 95% upper bound if no run was lost.
func percent(lost, runs int) string {
	share, prefix := float64(lost)/float64(runs), ""
	switch {
	case lost == 0:
		share, prefix = 1-math.Pow(0.05, 1/float64(runs)), "< "
	case share >= 0.995:
		return "> 99%"
	}
	decimals := max(0, 1-int(math.Floor(math.Log10(100*share))))
	return prefix + strconv.FormatFloat(100*share, 'f', decimals, 64) + "%"
}

// BenchmarkTable prints the rows of docs/durability.md.
func BenchmarkTable(b *testing.B) {
	const seed, runs = 1, 100_000
	for b.Loop() {
		for _, yearlyLoss := range []float64{0.05, 0.20} {
			for _, l := range defaultLayouts {
				row := fmt.Sprintf("| %.0f%% | %v |", 100*yearlyLoss, l)
				for _, k := range []*keeper{nil, assumedKeeper()} {
					lost := simulate(assumed(l, yearlyLoss, k), seed, runs)
					row += fmt.Sprintf(" %s | %s |", percent(lost.anyStripe, runs), percent(lost.wholeVolume, runs))
				}
				fmt.Println(row)
			}
		}
	}
}
