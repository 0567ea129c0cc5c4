package zhuge

import (
	"math"
	"time"
)

const (
	smallest     = 100 * time.Microsecond
	binsToDouble = 4
)

// histogram holds durations up to 100 s, to within a tenth.
type histogram struct {
	bins  [20 * binsToDouble]uint64
	total uint64
}

func (h *histogram) add(d time.Duration) {
	bin := math.Round(binsToDouble * math.Log2(max(float64(d)/float64(smallest), 1)))
	h.bins[min(int(bin), len(h.bins)-1)]++
	h.total++
}

// millis returns a quantile in milliseconds.
func (h *histogram) millis(quantile float64) float64 {
	var seen uint64
	for bin, n := range h.bins {
		if seen += n; float64(seen) > quantile*float64(h.total) {
			return math.Exp2(float64(bin)/binsToDouble) * smallest.Seconds() * 1000
		}
	}
	return 0
}
