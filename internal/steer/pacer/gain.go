package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// A sender in slow start sends two bytes for each that is acknowledged, and later one.
	slowStartGain = 2

	// A flow with less than this is charged just what it acknowledges, which is less than the clock allows. So a queue
	// that lasts moves into the scheduler. In the hold no AQM would see it, and windows would grow without end.
	settledGain = 1.25

	// A near server's round trip holds an acknowledgement or two, which is too few to measure by.
	leastRound = burst
)

// gain measures the bytes that a flow brings for each that is acknowledged. What is acknowledged in one round trip is answered in the next.
type gain struct {
	began        shaper.Instant // this round; 0 before the first acknowledgement
	acked, due   shaper.Bytes   // in this round, and in the one before
	brought      shaper.Bytes   // in this round
	came, caused float64        // the same of earlier rounds, each counting half as much as the next whole window
}

func newGain() gain {
	return gain{came: slowStartGain * float64(usualWindow), caused: float64(usualWindow)}
}

// price returns what an acknowledgement of n bytes should bring.
func (g *gain) price(n shaper.Bytes) shaper.Bytes {
	if g.came < settledGain*g.caused {
		return n
	}
	return shaper.Bytes(float64(n) * min(g.came/g.caused, slowStartGain))
}

// advance starts a new round if the time has come, and reports whether it has.
func (g *gain) advance(trip time.Duration, b *budget, now shaper.Instant) bool {
	if g.began == 0 || now.Sub(g.began) < trip {
		return false
	}
	if g.due > 0 {
		if !b.hadRoom(g.began.Add(trip/2), now) {
			// What is missing may be waiting at the ISP. To expect less, and so ask for more, would feed that queue.
			g.brought = max(g.brought, g.price(g.due))
		}
		// A round of a few packets is too rough to go by, so it replaces less of the past.
		kept := 1 - min(float64(g.due)/float64(usualWindow), 1)/2
		g.came, g.caused = g.came*kept, g.caused*kept+float64(g.due)
	}
	g.came += float64(g.brought)
	g.began, g.due, g.acked, g.brought = now, g.acked, 0, 0
	return true
}
