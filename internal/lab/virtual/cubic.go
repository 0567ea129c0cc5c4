package virtual

import (
	"math"
	"time"

	"confucius-gw/shaper"
)

// The constants of RFC 9438, and of HyStart as Linux has it.
const (
	beta, cubicC = 0.7, 0.4
	renoGain     = 3 * (1 - beta) / (1 + beta)

	hyStartFrom, hyStartSamples = 16, 8
	leastRise, mostRise         = 4 * time.Millisecond, 16 * time.Millisecond
	trainGap                    = 2 * time.Millisecond
)

// cubic is a congestion window, in packets.
type cubic struct {
	window, threshold float64
	peak, reno        float64
	epoch             shaper.Instant // 0 until it grows again after a cut
	plateau           float64        // seconds after that
	before            [2]float64     // window and threshold, before the last cut

	round    round
	mostUsed [2]int // in this round and the last
}

// round is one round trip of slow start.
type round struct {
	ends         shaper.Bytes
	began, train shaper.Instant
	least        time.Duration
	samples      int
}

func newCubic(window float64) cubic { return cubic{window: window, threshold: math.Inf(1)} }

func (c *cubic) used(packets int) { c.mostUsed[0] = max(c.mostUsed[0], packets) }

func (c *cubic) cut() {
	c.before = [2]float64{c.window, c.threshold}
	c.peak, c.epoch = c.window, 0
	c.window = max(c.window*beta, 2)
	c.threshold = c.window
}

func (c *cubic) undo() {
	c.window, c.threshold = max(c.window, c.before[0]), max(c.threshold, c.before[1])
}

// restart halves the window for each timeout's length of silence (RFC 2861).
func (c *cubic) restart(timeouts int, first float64) {
	if timeouts > 0 {
		c.threshold = max(c.threshold, c.window*3/4)
		c.window, c.epoch = max(math.Ldexp(c.window, -timeouts), min(first, c.window)), 0
	}
}

// gap is the time between the packets of a sender that paces.
func (c *cubic) gap(trip time.Duration) time.Duration {
	gain := 1.25
	if c.window < c.threshold {
		gain = 2
	}
	return time.Duration(float64(trip) / c.window / gain)
}

// grow is called for packets that have arrived, with the bytes acknowledged and sent so far.
func (c *cubic) grow(packets int, trip, least time.Duration, acked, sent shaper.Bytes, now shaper.Instant) {
	if acked > c.round.ends {
		c.round, c.mostUsed = round{ends: sent, began: now, train: now, least: trip}, [2]int{0, c.mostUsed[0]}
	}
	used := float64(max(c.mostUsed[0], c.mostUsed[1]))
	if c.window < c.threshold {
		if c.window < 2*used {
			c.window += float64(packets)
		}
		if c.round.meetsQueue(trip, least, now) && c.window >= hyStartFrom {
			c.threshold = c.window
		}
		return
	}
	if used < c.window*beta {
		return
	}
	if c.epoch == 0 {
		c.peak = max(c.peak, c.window)
		c.epoch, c.reno, c.plateau = now, c.window, math.Cbrt((c.peak-c.window)/cubicC)
	}
	t := (now.Sub(c.epoch) + least).Seconds() - c.plateau
	c.reno += renoGain * float64(packets) / c.window
	c.window += float64(packets) * min(max(max(c.peak+cubicC*t*t*t, c.reno)-c.window, 0)/c.window, 0.5)
}

func (r *round) meetsQueue(trip, least time.Duration, now shaper.Instant) bool {
	if now.Sub(r.train) <= trainGap {
		r.train = now
	}
	r.least = min(r.least, trip)
	r.samples++
	return r.train.Sub(r.began) > least/2 || r.samples > hyStartSamples && r.least > least+min(max(least/8, leastRise), mostRise)
}
