package sched

import (
	"math"
	"math/rand/v2"
	"time"

	"confucius-gw/shaper"
)

// CAKE's steps for BLUE's drop probability.
const (
	blueIncrease = 1.0 / 256
	blueDecrease = 1.0 / 4096
)

// cobaltParams is COBALT's tuning for one tin.
type cobaltParams struct {
	target, interval, mtuTime time.Duration
}

func newCobaltParams(rtt time.Duration, rate shaper.Rate) cobaltParams {
	p := cobaltParams{mtuTime: rate.TimeFor(mtu)}
	p.target = max(rtt/20, p.mtuTime*3/2)
	p.interval = max(rtt+p.target-rtt/20, 2*p.target)
	return p
}

// cobalt is one flow's CoDel (RFC 8289) and BLUE, joined as in CAKE. What we add to it is in aqm.go.
type cobalt struct {
	due      shaper.Instant // of CoDel's next signal
	blueAt   shaper.Instant // when blue last moved
	blue     float32        // BLUE's drop probability
	count    int32
	dropping bool
}

// advance is CoDel's control law.
func (c *cobalt) advance(from shaper.Instant, p *cobaltParams) {
	c.due = from.Add(time.Duration(float64(p.interval) / math.Sqrt(float64(max(c.count, 1)))))
}

// codelSignals reports whether CoDel signals on a packet. While the flow behaves, its count winds
// down at the pace at which it went up.
func (c *cobalt) codelSignals(late bool, p *cobaltParams, now shaper.Instant) bool {
	if !late || !c.dropping {
		for c.count > 0 && now >= c.due {
			c.count--
			c.advance(c.due, p)
		}
		c.dropping = late
		if late {
			c.count = max(c.count, 1)
			c.advance(now, p)
		}
		return false
	}
	if now < c.due {
		return false
	}
	c.count = min(c.count+1, 1<<24)
	c.advance(max(c.due, now.Add(-p.interval)), p)
	return true
}

func (c *cobalt) blueDrops(random *rand.PCG) bool {
	return c.blue > 0 && float32(random.Uint64()>>40) < c.blue*(1<<24)
}

func (c *cobalt) queueFull(p *cobaltParams, now shaper.Instant) {
	if since := now.Sub(c.blueAt); since > p.target {
		// Overflows come in batches, so one that soon follows another stands for all the time between.
		steps := float32(1)
		if since < p.interval {
			steps = float32(since / p.target)
		}
		c.blue, c.blueAt = min(c.blue+steps*blueIncrease, 1), now
	}
	c.dropping, c.due, c.count = true, now, max(c.count, 1)
}

func (c *cobalt) queueEmpty(p *cobaltParams, now shaper.Instant) {
	if c.blue > 0 && now.Sub(c.blueAt) > p.target {
		c.blue, c.blueAt = max(c.blue-blueDecrease, 0), now
	}
	c.dropping = false
}

// blueAfter returns the drop probability after a time without packets. CAKE goes on visiting an
// empty queue, and lowers it once a target. Nothing visits one here, so the steps are made up for.
func (c *cobalt) blueAfter(idle time.Duration, p *cobaltParams) float32 {
	if c.blue == 0 {
		return 0
	}
	return max(c.blue-float32(idle/p.target)*blueDecrease, 0)
}
