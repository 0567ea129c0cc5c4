package sched

import (
	"math/rand/v2"
	"time"

	"confucius-gw/shaper"
)

const (
	// savings is how much unused reserve is kept, as time at the link's rate. It lets a key frame through at once.
	savings = 200 * time.Millisecond

	// slack is the deficit, either way, that whole packets need.
	slack = float64(2 * mtu)
)

// credit is what some streams are owed of all that a device, or the line, has sent.
type credit struct {
	link    float64 // the most that the whole can get, in bytes a second
	deficit float64 // in bytes
	saves   time.Duration
	refused bool // a turn, since the last review
	guard   guard
}

// allows reports whether a stream that waits may go on another flow's turn.
func (c *credit) allows(random *rand.PCG) bool {
	// With a fixed price, the streams would take every second turn, say, and so always the same flows'.
	price := float64(1 + random.Uint64()%uint64(mtu))
	c.refused = c.refused || c.deficit < price
	return c.deficit >= price
}

// charge is called for each packet of the whole, and told whether its flow is one of the streams.
func (c *credit) charge(reserve Fraction, f *flow, member bool, wire shaper.Bytes) {
	c.deficit += float64(c.guard.part(reserve)) * float64(wire)
	if member {
		c.deficit -= float64(wire)
	}
	// An L4S sender grows until it is marked. On savings it would grow past the reserve, and then meet a cliff.
	most := slack
	if !f.l4s || !member {
		most = max(float64(reserve)*c.link*c.saves.Seconds(), slack)
	}
	// What streams get beyond the reserve, because nobody else wanted it, is no debt.
	c.deficit = min(max(c.deficit, -slack), most)
}

// sighting is how some streams are doing.
type sighting struct {
	rate    float64       // of all together, in bytes a second
	sojourn time.Duration // the longest
	refused bool
	surges  bool // their queue is of their own making
}

func (s *sighting) add(f *flow, now shaper.Instant) {
	s.rate, s.sojourn = s.rate+f.pace.rate, max(s.sojourn, f.sojourn(now))
}

// excess is what the ramp needs to know of them.
type excess struct {
	exceeded bool // they are above their reserve, and may yet slow down
	lagging  bool // they have a queue too
}

// review moves the guard on, and also reports whether that has just begun to help.
func (c *credit) review(reserve Fraction, seen sighting, now shaper.Instant, elapsed time.Duration) (e excess, began bool) {
	seen.refused, c.refused = c.refused && !seen.surges, false
	began = c.guard.review(seen, now, elapsed)
	e.exceeded = seen.rate > float64(reserve)*c.link && !seen.surges && c.guard.hopeful()
	e.lagging = e.exceeded && c.guard.lagging
	return e, began
}
