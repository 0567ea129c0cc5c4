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

	emptyWithin = time.Millisecond

	// A sender is paced if it keeps pacedAbove of its rate through soundFor at the first bound.
	soundFor   = 100 * time.Millisecond
	pacedAbove = 0.8

	// One with a window, such as Copa or TCP, slows at once, and its frames pile up behind the window.
	// Copa also shrinks that faster with each round trip in a queue, until it strands them. So the bound
	// is half of what is left of easeBy after the traffic that the flow has given up, counted as time
	// at its former rate. Then the queue is drained, which stops the shrinking, and it begins again.
	easeBy = 4.4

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

// sender is how a flow answers a queue.
type sender uint8

const (
	unknown sender = iota
	windowed
	paced
)

// bound is the state of one handover's bound. All but the sender starts afresh at each drain.
type bound struct {
	sender  sender
	level   float64        // 0 while the queue is being drained
	reached shaper.Instant // when the queue got to where it was meant to be, or 0
	givenUp float64
}

// steer moves the bound on. Worst is the flow's longest wait in the elapsed time.
func (t *tin) steer(f *flow, now shaper.Instant, elapsed, worst time.Duration) {
	s, b, guard := &f.standing, &f.standing.bound, t.s.cfg.Guard.Seconds()
	b.givenUp = max(b.givenUp+(1-s.latest/s.before)*elapsed.Seconds()/guard, 0)
	queue, eased := worst.Seconds()/guard, (easeBy-b.givenUp)/2
	switch {
	case b.level == 0:
		if b.stayed(f.waited(now) < emptyWithin, reviewEvery, now) {
			*b = bound{sender: b.sender, level: boundStart}
		}
	case b.sender == paced:
		b.level = min(b.level+boundClimb*elapsed.Seconds(), boundTop)
		if b.stayed(queue >= boundTop-boundNear, topHold, now) {
			*b = bound{sender: paced}
		}
	case b.sender == windowed:
		if b.level = min(eased, boundStart); b.level <= boundNear {
			*b = bound{sender: windowed}
		}
	case eased < boundStart || b.stayed(queue >= boundStart-boundNear, soundFor, now):
		if b.sender, b.reached = windowed, 0; s.lately > pacedAbove*s.before {
			b.sender = paced
		}
	}
}

// stayed notes when the queue first is there, and reports whether d has passed since.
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
