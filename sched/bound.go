package sched

import (
	"time"

	"confucius-gw/shaper"
)

// The bound is how long a guarded flow's packets may wait, in units of Config.Guard. It must slow
// two kinds of sender without making their frames late:
//
//   - One with a window, such as Copa or TCP, slows at once, and its frames pile up behind the window
//     until the encoder follows. That wait adds to ours, so the bound falls by an estimate of it.
//   - A paced one, such as GCC, lets our queue reach the top. It backs off only while delay grows,
//     so after a while at the top its queue is drained, and the bound climbs again.
const (
	boundStart = 0.8
	boundClimb = 7.0 // a second
	boundTop   = 2.7 // 135 ms by default, which leaves a frame 55 ms for the rest of its way
	boundFloor = 0.2
	boundNear  = 0.2 // a queue this close to the top, or to empty, is there

	topHold = 300 * time.Millisecond // for the sender's reports to tell of the climb

	// The sender's backlog counts for more than its time, as it leaves at the lower rate. Up to
	// backlogSlack of it is only the gap between two frames.
	backlogWeight = 1.5
	backlogSlack  = 25 * time.Millisecond
)

// meter follows what a flow sends. Its rates are in bytes a second.
type meter struct {
	arrived       shaper.Bytes // since the last update
	lately, usual float64
	backlog       float64 // bytes that wait at the sender, if its encoder lags as lately does
}

func (m *meter) update(elapsed time.Duration) {
	rate := float64(m.arrived) / elapsed.Seconds()
	m.backlog = max(smooth(m.backlog, 0, elapsed, time.Second)+(m.lately-rate)*elapsed.Seconds(), 0)
	m.lately = smooth(m.lately, rate, elapsed, 150*time.Millisecond)
	m.usual = max(smooth(m.usual, rate, elapsed, 300*time.Millisecond), 1)
	m.arrived = 0
}

// senderWait estimates how long a frame waits at the sender, in seconds.
func (m *meter) senderWait() float64 {
	return backlogWeight * max(m.backlog/m.usual-backlogSlack.Seconds(), 0)
}

// bound is the state of one handover's bound.
type bound struct {
	level  float64        // 0 while the queue is being drained
	topped shaper.Instant // when the queue reached the top in this climb, or 0
	paced  bool           // it has been drained before
}

// steer moves the bound on. Worst is the flow's longest wait in the elapsed time.
func (t *tin) steer(f *flow, now shaper.Instant, elapsed, worst time.Duration) {
	b, guard := &f.standing.bound, t.s.cfg.Guard.Seconds()
	switch {
	case b.level == 0:
		if f.waited(now).Seconds() <= boundNear*guard {
			*b = bound{level: boundStart, paced: true}
		}
	case b.topped != 0 && now.Sub(b.topped) >= topHold:
		b.level = 0
	default:
		top := boundTop
		if !b.paced {
			top -= f.standing.senderWait() / guard
		}
		b.level = max(min(b.level+boundClimb*elapsed.Seconds(), top), boundFloor)
		if b.topped == 0 && worst.Seconds() >= (boundTop-boundNear)*guard {
			b.topped = now
		}
	}
}

// smooth moves an average towards a sample, forgetting the past over about the given time.
func smooth(average, sample float64, elapsed, memory time.Duration) float64 {
	return average + (sample-average)*float64(elapsed)/float64(elapsed+memory)
}
