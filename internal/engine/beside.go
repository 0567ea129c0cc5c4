package engine

import (
	"fmt"
	"net/netip"
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// MulticastEvery is how often CountMulticast should be called while packets pass.
const MulticastEvery = 200 * time.Millisecond

const (
	// Traffic with a private far end is worth a hint once that which waits has taken heldPart of the rate for heldFor. The hint stays for hintFor.
	heldFrom         = 5 * time.Millisecond
	heldPart         = 0.25
	heldFor, hintFor = 5 * time.Second, time.Hour
)

// multicast uses the download without passing through the engine.
type multicast struct {
	total   shaper.Bytes
	counted shaper.Instant
}

// CountMulticast takes the bytes that have come so far. The download's rate leaves room for them.
func (e *Engine) CountMulticast(total shaper.Bytes, now shaper.Instant) {
	rate := shaper.RateOf(max(total-e.multicast.total, 0), now.Sub(e.multicast.counted))
	if e.multicast = (multicast{total, now}); rate != e.line.Multicast {
		e.line.Multicast = rate
		e.SetRate(track.Download, e.Rate(track.Download), now)
	}
}

// Local lists the far ends that are not to be offered in a direction, given the WAN's own private subnets.
func (e *Engine) Local(d track.Direction, subnets []netip.Prefix) []netip.Prefix {
	return e.policy.Local(d, subnets)
}

// nearby notices traffic that is held to the line's rate, and may not cross the line.
type nearby struct {
	held   [2]shaper.Bytes // in this period
	host   netip.Addr
	lasted time.Duration
	hinted netip.Addr
	until  shaper.Instant
}

func (n *nearby) left(p *sched.Packet, now shaper.Instant) {
	if now.Sub(p.Arrived) > heldFrom && p.Conn != nil && p.Conn.Private {
		n.held[p.Way] += p.Wire
		n.host = p.Conn.Key.Src.IP()
	}
}

func (e *Engine) reviewNearby(now shaper.Instant) {
	n, much := &e.nearby, false
	for _, d := range track.Directions {
		much = much || e.Rate(d) != shaper.Unlimited && shaper.RateOf(n.held[d], e.period.length) > e.Rate(d).Times(heldPart)
	}
	n.held, n.lasted = [2]shaper.Bytes{}, n.lasted+e.period.length
	if !much {
		n.lasted = 0
	}
	if n.lasted < heldFor {
		return
	}
	if now >= n.until {
		n.hinted = n.host
	}
	n.until = now.Add(hintFor)
}

// LocalHeld suggests the key local to a config that lacks it, or returns nil.
func (e *Engine) LocalHeld(now shaper.Instant) *status.Problem {
	if now >= e.nearby.until || len(e.policy.Config.Local) > 0 {
		return nil
	}
	return &status.Problem{
		ID: status.LocalHeld, Message: fmt.Sprintf("traffic with %v, a private address, has been held to the line's rate", e.nearby.hinted),
		Remedy: `if it does not cross the line, put local = "private" at the top of the config`,
	}
}
