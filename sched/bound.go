package sched

import (
	"time"

	"confucius-gw/shaper"
)

// The bound is how long a guarded flow's packets may wait, in units of Config.Guard. It must slow
// two kinds of sender without making their frames late, so it first finds out which this one is.
const (
	boundStart = 1.4
	boundNear  = 0.2 // a queue this close to a level is there

	// A sender is paced if it keeps pacedAbove of its rate through soundFor at the first bound.
	soundFor   = 100 * time.Millisecond
	pacedAbove = 0.8

	// One with a window, such as Copa or TCP, slows at once, and its frames pile up behind the window.
	// They must be out before the window itself collapses. So the bound is what is left of easeBy
	// after the traffic that the flow has given up, counted as time at its former rate.
	easeBy     = 7.8
	boundFloor = 0.25
	retryAfter = time.Second // at the floor; a flow that has not halved by then was misjudged

	// A paced one, such as GCC, backs off only while delay grows. So the bound climbs to the top,
	// the queue is drained, and it climbs again.
	boundClimb = 4.0                    // a second
	boundTop   = 2.7                    // 135 ms by default, which leaves a frame 55 ms for the rest of its way
	topHold    = 300 * time.Millisecond // for the sender's reports to tell of the climb
)

// meter follows what a flow sends. Its rates are in bytes a second.
type meter struct {
	arrived               shaper.Bytes // since the last update
	latest, lately, usual float64
}

func (m *meter) update(elapsed time.Duration) {
	m.latest = float64(m.arrived) / elapsed.Seconds()
	m.lately = smooth(m.lately, m.latest, elapsed, 75*time.Millisecond)
	m.usual = max(smooth(m.usual, m.latest, elapsed, 300*time.Millisecond), 1)
	m.arrived = 0
}

type phase uint8

const (
	sounding phase = iota
	easing
	climbing
	draining
)

// bound is the state of one handover's bound.
type bound struct {
	phase   phase
	level   float64
	reached shaper.Instant // when the phase reached its last level, or 0
	former  float64        // the flow's rate when the sounding began
	givenUp float64        // seconds at that rate
}

func newBound(m *meter) bound { return bound{level: boundStart, former: m.usual} }

// steer moves the bound on. Worst is the flow's longest wait in the elapsed time.
func (t *tin) steer(f *flow, now shaper.Instant, elapsed, worst time.Duration) {
	b, m, guard := &f.standing.bound, &f.standing.meter, t.s.cfg.Guard.Seconds()
	b.givenUp = max(b.givenUp+(1-m.latest/b.former)*elapsed.Seconds(), 0)
	queue := worst.Seconds() / guard
	switch b.phase {
	case sounding:
		if !b.stayed(queue >= boundStart-boundNear, soundFor, now) {
			return
		}
		if b.phase, b.reached = easing, 0; m.lately > pacedAbove*b.former {
			b.phase = climbing
		}
	case easing:
		b.level = min(max(easeBy-b.givenUp/guard, boundFloor), boundStart)
		if b.stayed(b.level == boundFloor, retryAfter, now) && m.usual > b.former/2 {
			*b = newBound(m)
		}
	case climbing:
		b.level = min(b.level+boundClimb*elapsed.Seconds(), boundTop)
		if b.stayed(queue >= boundTop-boundNear, topHold, now) {
			b.phase, b.level, b.reached = draining, 0, 0
		}
	case draining:
		if f.waited(now).Seconds() <= boundNear*guard {
			b.phase, b.level = climbing, boundStart
		}
	}
}

// stayed reports whether d has passed since there was first true in this phase.
func (b *bound) stayed(there bool, d time.Duration, now shaper.Instant) bool {
	if b.reached == 0 && there {
		b.reached = now
	}
	return b.reached != 0 && now.Sub(b.reached) >= d
}

// smooth moves an average towards a sample, forgetting the past over about the given time.
func smooth(average, sample float64, elapsed, memory time.Duration) float64 {
	return average + (sample-average)*float64(elapsed)/float64(elapsed+memory)
}
