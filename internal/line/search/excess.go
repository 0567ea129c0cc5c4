package search

import (
	"math"
	"slices"
	"time"

	"confucius-gw/internal/line/meter"
	"confucius-gw/shaper"
)

const (
	// A fixed rate is too high if a queue has stood beyond the gateway for excessLasts within excessWindow, while the line
	// carried less than that rate. A single server may have a queue of its own, so its word must last twice as long.
	excessLasts  = 3 * time.Second
	excessWindow = 10 * time.Second

	// A line has proved a rate by carrying nearly that for provedAfter without a queue.
	nearly      = 0.9
	provedAfter = 2 * time.Second

	excessRemembered = time.Hour
)

// margins is the part of a line's capacity that a fixed rate should be. The download needs more room,
// as its senders are slowed only after their packets have crossed the line.
var margins = [2]float64{meter.Download: 0.92, meter.Upload: 0.95}

// Suggest returns the fixed rate for one direction of a line, as people would write it.
func Suggest(direction int, capacity shaper.Rate) shaper.Rate {
	return Round(capacity.Times(margins[direction]))
}

// CapacityFor is the reverse of Suggest.
func CapacityFor(direction int, rate shaper.Rate) shaper.Rate {
	return rate.Times(1 / margins[direction])
}

// Round leaves a rate three digits.
func Round(r shaper.Rate) shaper.Rate {
	unit := math.Pow10(max(int(math.Log10(float64(max(r, 1))))-2, 0))
	return shaper.Rate(math.Round(float64(r)/unit) * unit)
}

// Excess is a fixed rate that is above what its line carries. Capacity is 0 if there is none.
type Excess struct {
	Rate, Capacity shaper.Rate
	Alone          bool // only one server has shown it
}

// excessWatch judges one direction's fixed rate.
type excessWatch struct {
	Excess
	evidence []queued // within excessWindow
	found    shaper.Instant
	calmFrom shaper.Instant // since when the line has carried nearly the rate without a queue, or 0
	proved   bool
}

// queued is a reading with a standing queue.
type queued struct {
	at      shaper.Instant
	carried shaper.Rate
	alone   bool
}

func (w *excessWatch) setRate(rate shaper.Rate) {
	if rate != w.Rate {
		*w = excessWatch{Excess: Excess{Rate: rate}}
	}
}

// step takes a reading. With ambiguous set, its delay may be the other direction's.
func (w *excessWatch) step(r *meter.Reading, ambiguous bool, now shaper.Instant) {
	if w.Rate == shaper.Unlimited {
		return
	}
	switch {
	case !r.Known || r.Level > meter.Stirring || r.Load < max(w.Rate.Times(nearly), min(w.Capacity.Times(1+exact), w.Rate.Times(1-exact/2))):
		w.calmFrom = 0
	case w.calmFrom == 0:
		w.calmFrom = now
	case now.Sub(w.calmFrom) > provedAfter:
		w.proved, w.Capacity, w.evidence = true, 0, nil
	}
	if now.Sub(w.found) > excessRemembered {
		w.Capacity = 0
	}
	w.evidence = slices.DeleteFunc(w.evidence, func(q queued) bool { return now.Sub(q.at) > excessWindow })
	if r.Level != meter.Standing || !r.Busy || ambiguous || r.Alone && w.proved {
		return
	}
	w.evidence = append(w.evidence, queued{now, r.Carried, r.Alone})
	w.weigh(now)
}

func (w *excessWatch) weigh(now shaper.Instant) {
	var seconded, alone time.Duration
	var carried []shaper.Rate
	for _, q := range w.evidence {
		if carried = append(carried, q.carried); q.alone {
			alone += meter.Tick
		} else {
			seconded += meter.Tick
		}
	}
	slices.Sort(carried)
	capacity := carried[len(carried)/2]
	if seconded+alone/2 < excessLasts || capacity >= w.Rate {
		return
	}
	// The report holds still unless there is news.
	if w.found = now; !Same(capacity, w.Capacity) || w.Alone && seconded >= excessLasts {
		w.Capacity, w.Alone = capacity, seconded < alone && seconded < excessLasts
	}
}
