package zhuge

import "time"

const (
	// A drain begins once the queue has been over drainAbove for drainAfter of its own length. Until then,
	// prompt acknowledgements are how the sender learns of it.
	drainAbove = 150 * time.Millisecond
	drainAfter = 0.75

	// The hold grows by at most maxGrowth of the time that passes, so feedback never stops. It eases off
	// over the last easeOver of the queue, or it would overshoot by a round trip.
	maxGrowth = 0.75
	easeOver  = 200 * time.Millisecond

	// A short queue alone does not end the hold, which is what keeps it short. A flow that uses less than
	// roomBelow of its share does: its window has shrunk, or the link has recovered. So does drainLimit.
	roomBelow  = 0.75
	drainLimit = 10 * time.Second
)

// drain moves a deep queue out of the data's way. After a fall in the rate, a sender with a window keeps all
// of it in our queue, for the seconds that the window takes to shrink. If its acknowledgements wait instead,
// the round trip is the same but fresh data gets through at once.
type drain struct {
	hold time.Duration
	age  time.Duration // since the queue became deep
	peak time.Duration // the deepest that it has been since
}

// update moves the hold on, given the flow's queue, the part of its share that it uses, and the time
// since its last acknowledgement.
func (d *drain) update(queue time.Duration, load float64, elapsed time.Duration) {
	if d.hold == 0 && (queue < drainAbove || d.age > drainLimit) {
		*d = drain{}
		return
	}
	d.age, d.peak = d.age+min(elapsed, window), max(d.peak, queue)
	switch {
	case d.hold == 0 && float64(d.age) < drainAfter*float64(queue):
	case d.age > drainLimit || queue < ripple && load < roomBelow:
		d.hold = max(d.hold-elapsed, 0)
	case queue > ripple:
		d.hold += time.Duration(maxGrowth * min(float64(queue-ripple)/float64(easeOver), 1) * float64(elapsed))
	}
	// The hold grows only as the queue gives way, with room for the forecast's error and lag. A flow that
	// is not clocked by its feedback keeps its queue, and so is held for no more than the ripple.
	d.hold = min(d.hold, ripple+2*(d.peak-queue), d.peak, MaxHold)
}
