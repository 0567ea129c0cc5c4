package sched

import (
	"math/rand/v2"
	"slices"

	"confucius-gw/shaper"
)

const (
	maxCalls = 32 // beyond which a call has only its device's reserve

	// While a device owes, each byte of its other flows costs so many more. So they keep a quarter of its share.
	surcharge = 3

	// Calls that send this many times their usual rate are not eased down at other devices' cost.
	surge = 1.5
)

// house is the line's reserve. Calls together keep a part of all that is sent, by going ahead of other devices' turns.
//
// Nobody loses a turn by that, so all wait alike. But a call's device then owes those bytes, and its own transfers repay them.
type house struct {
	cfg    *Config
	random *rand.PCG
	calls  []call
	credit
	served   float64 // of the last call to go ahead
	usual    float64 // the calls' rate, over about slowsWithin
	reviewed shaper.Instant
	excess   excess
}

type call struct {
	*flow
	tin    *tin
	served float64 // in bytes over weight; the lowest goes next
	owed   shaper.Bytes
}

func newHouse(cfg *Config, random *rand.PCG) house {
	return house{cfg: cfg, random: random, calls: make([]call, 0, maxCalls)}
}

// enter is called for each call at each of its tin's reviews.
func (h *house) enter(t *tin, f *flow) {
	if h.cfg.ReserveOf != Line || t.yields || len(h.calls) == maxCalls || slices.ContainsFunc(h.calls, func(c call) bool { return c.flow == f }) {
		return
	}
	if len(h.calls) == 0 {
		h.credit, h.reviewed, h.usual = credit{saves: savings / 2, guard: newGuard(h.cfg.Guard)}, t.reviewed.Add(-reviewEvery), 0
	}
	h.calls = append(h.calls, call{flow: f, tin: t})
}

func (h *house) review(link shaper.Rate, now shaper.Instant) excess {
	h.calls = slices.DeleteFunc(h.calls, func(c call) bool { return !c.sender.isCall || c.quiet(now) > oldLinger })
	if len(h.calls) == 0 {
		return excess{}
	}
	if elapsed := now.Sub(h.reviewed); elapsed >= reviewEvery {
		var seen sighting
		for _, c := range h.calls {
			seen.add(c.flow, now)
		}
		h.usual = smooth(h.usual, seen.rate, elapsed, slowsWithin)
		seen.surges = seen.rate > surge*h.usual
		var began bool
		h.link, h.reviewed = bytesPerSecond(link), now
		if h.excess, began = h.credit.review(h.cfg.Reserve, seen, now, elapsed); began {
			h.calls[0].tin.stats.Handovers++
		}
	}
	return h.excess
}

// memory is how many bytes of a debt, or of a lead among the calls, are kept: about a frame's. An older debt would fall on a page that had no part in it.
func (h *house) memory() float64 { return h.link*(savings/4).Seconds() + slack }

// mayPass reports whether a call waits that could go ahead of a flow in tin t. Another tin keeps its threshold.
func (c *call) mayPass(t *tin, payer *flow, now shaper.Instant) bool {
	return c.head != nil && c.sender.isCall && c.device != payer.device && (t == c.tin || t.usual) && (c.limiter == nil || !c.limiter.holds(now))
}

// send returns the packet of a call that goes ahead of the payer's turn, or nil.
func (h *house) send(t *tin, payer *flow, now shaper.Instant) *Packet {
	if payer.turn.place != bulk {
		return nil
	}
	var next *call
	for i := range h.calls {
		if c := &h.calls[i]; c.mayPass(t, payer, now) && (next == nil || c.served < next.served) {
			next = c
		}
	}
	if next == nil || !h.allows(h.random) {
		return nil
	}
	if h.guard.raised {
		next.tin.stats.GuardedPackets++
	}
	h.served = max(h.served, next.served)
	p, used := next.tin.serve(next.flow, now)
	next.owed = min(next.owed+next.pay(used), shaper.Bytes(h.memory()))
	if next.limiter != nil {
		next.limiter.clock.Charge(p.Wire, now)
	}
	return p
}

// charge is called for each packet that is sent, on whoever's turn.
func (h *house) charge(f *flow, wire shaper.Bytes) {
	if len(h.calls) == 0 {
		return
	}
	var own *call
	sharing := 1 // its device's calls that want to send
	for i := range h.calls {
		if c := &h.calls[i]; c.flow == f {
			own = c
		} else if c.device == f.device && c.head != nil {
			sharing++
		}
	}
	h.credit.charge(h.cfg.Reserve, f, own != nil, wire)
	if own != nil {
		start := min(max(own.served, h.served-h.memory()), h.served+h.memory())
		own.served = start + float64(wire)*float64(sharing)/float64(f.tenancy.factor)
	}
}

// repay returns what a flow must pay for its device's calls, beside a packet of its own.
func (h *house) repay(payer *flow, wire shaper.Bytes) (paid shaper.Bytes) {
	for i := range h.calls {
		if c := &h.calls[i]; c.device == payer.device && payer.turn.place == bulk && !payer.isStream() {
			part := min(c.owed, surcharge*wire-paid)
			c.owed, paid = c.owed-part, paid+part
		}
	}
	return paid
}
