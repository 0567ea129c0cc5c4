package sched

import (
	"time"

	"confucius-gw/shaper"
)

// phase is where a guard is. It is calm too whenever its budget is spent.
//
//	calm --the streams' sojourn time reaches the bound--> holding --holdFor later--> draining --their queue is gone--> calm
type phase uint8

const (
	calm     phase = iota
	holding        // their weight is raised whenever they wait longer than the bound
	draining       // it stays raised
)

const (
	// The bound is this many times Config.Guard. By default that is 100 ms, which leaves a frame 90 ms for
	// the rest of its way before it counts as a stall. A queue under drained times Config.Guard is gone.
	bound   = 2
	drained = 0.2

	// holdFor lets a rise in delay through libwebrtc's filter, which spans some twenty frames (scenario pages).
	holdFor = 300 * time.Millisecond

	// raisedPart of a device's turns drains a queue, and leaves its other flows enough to avoid timeouts.
	raisedPart Fraction = 0.9

	// slowed is the part of their rate that streams must get down to. libwebrtc cuts to 0.85.
	slowed = 0.9
)

// guard keeps frames on time while a device's streams slow down to what the ramp and the reserve leave them.
//
// Those two take no notice of how fast a sender follows, and a real one needs half a second to begin. So the guard
// raises the streams' weight when their queue gets long. Senders slow down for a delay that grows, not for
// one that stands, so it then drains the queue, for it to grow again.
//
// Its budget is slowsWithin of help. Streams earn that anew each time that they slow down.
type guard struct {
	scale time.Duration // Config.Guard

	phase   phase
	since   shaper.Instant // the start of holding
	raised  bool
	lagging bool // the streams have a queue, so the ramp should wait

	budget time.Duration
	before float64 // the streams' rate when the budget was last full
}

func newGuard(scale time.Duration) guard { return guard{scale: scale, budget: slowsWithin} }

// review moves the guard on, and reports whether it has just begun to help.
func (g *guard) review(seen sighting, now shaper.Instant, elapsed time.Duration) (began bool) {
	if g.scale == 0 {
		return false
	}
	wait := float64(seen.sojourn) / float64(g.scale)
	g.account(seen.rate, wait < drained, elapsed)
	switch {
	case !g.hopeful():
		g.phase = calm
	case g.phase == calm && seen.refused && wait > bound:
		g.phase, g.since, began = holding, now, true
	case g.phase == holding && now.Sub(g.since) > holdFor:
		g.phase = draining
	case g.phase == draining && wait < drained:
		g.phase = calm
	}
	g.raised = g.phase == draining || g.phase == holding && wait > bound
	g.lagging = wait >= drained
	return began
}

// account spends the budget on help. Time without a queue refills it too, slowly, for the next page.
func (g *guard) account(rate float64, noQueue bool, elapsed time.Duration) {
	if g.budget == slowsWithin || rate < slowed*g.before {
		g.budget, g.before = slowsWithin, rate
	}
	switch {
	case g.phase != calm:
		g.budget -= elapsed
	case noQueue:
		g.budget = min(g.budget+elapsed/2, slowsWithin)
	}
}

// hopeful reports whether the streams may yet slow down.
func (g *guard) hopeful() bool { return g.budget > 0 }

// part returns the streams' part of their device's turns.
func (g *guard) part(reserve Fraction) Fraction {
	if g.raised {
		return max(reserve, raisedPart)
	}
	return reserve
}
