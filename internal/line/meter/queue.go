package meter

import (
	"time"

	"confucius-gw/shaper"
)

// Level says what to make of a delay.
type Level int

// The levels, in rising order.
const (
	Calm     Level = iota
	Stirring       // over half of what jitter explains
	Delayed        // over all of that, and not yet back under half
	Standing       // and it has behaved as a queue does
)

const (
	// Delay is a queue beyond the jitter and the time of two full packets. From busyFrom of that, the line has no idle time.
	twoPackets = shaper.Bytes(3000)
	busyFrom   = 0.3

	// Load makes a queue grow bit by bit, where a blip or a longer route is one step. So delay has to rise
	// leastRises times, or else to last for lasting.
	rise       = 2 * time.Millisecond
	leastRises = 2
	lasting    = time.Second

	// A queue's delay changes with what the line carries. One that stays within flat while that varies by so much is a longer route.
	flat   = 5 * time.Millisecond
	varied = 1.15

	// What the line carries is measured over about usualSpan.
	leastSpan, usualSpan = 100 * time.Millisecond, 200 * time.Millisecond
)

// queue follows one direction's delay.
type queue struct {
	points []point // back to the first that is usualSpan old
	loads  []load  // of the last few ticks
	jitter jitter
	spell
}

// load is what passed from some time until a later tick.
type load struct {
	from shaper.Instant
	rate shaper.Rate
}

// spell is a time in which the line has no idle time.
type spell struct {
	began   shaper.Instant // at this point; 0 outside a spell
	highest time.Duration
	rises   int
	delayed shaper.Instant          // since when, or 0
	delays  extremes[time.Duration] // since then
	carried extremes[shaper.Rate]
}

type extremes[T ~int64] struct{ least, most T }

func (e *extremes[T]) note(v T) {
	if e.most == 0 {
		e.least = v
	}
	e.least, e.most = min(e.least, v), max(e.most, v)
}

func (e *extremes[T]) varies() bool { return float64(e.most) > varied*float64(e.least) }

// judge fills in a reading, and reports whether its delay has proved to be a longer route.
func (q *queue) judge(r *Reading, v vote, now shaper.Instant) (longerRoute bool) {
	if !v.known {
		*q = queue{jitter: q.jitter}
		return false
	}
	r.Known, r.Delay, r.Shared, r.Alone = true, v.delay, v.shared, !v.heard.seconded
	r.Fresh = now.Sub(v.heard.latest) <= 2*Tick
	fresh := q.add(v.carried)
	if fresh {
		q.jitter.note(v.delay)
	}
	part := float64(v.delay) / float64(q.jitter.most()+max(r.Load, leastBulk).TimeFor(twoPackets))
	switch {
	case part < busyFrom:
		q.spell = spell{}
	case q.began == 0:
		q.began, q.highest = v.carried.at, v.delay
	case fresh && v.delay >= q.highest+rise:
		q.highest, q.rises = v.delay, q.rises+1
	}
	if part < 0.5 || v.delay < q.jitter.most()-leastJitter { // wide jitter reaches half of its most by itself
		q.delayed = 0
	} else if r.Level = Stirring; part >= 1 && q.delayed == 0 {
		q.delayed, q.delays, q.carried = now, extremes[time.Duration]{}, extremes[shaper.Rate]{}
	}
	r.Carried = q.carriedSince(0)
	if q.delayed == 0 {
		return false
	}
	r.Level = Delayed
	whileBusy, lasted := q.carriedSince(q.began), now.Sub(q.delayed) >= lasting
	if whileBusy == 0 {
		return false
	}
	q.delays.note(v.delay)
	q.carried.note(whileBusy)
	if lasted && q.delays.most-q.delays.least < flat && q.carried.varies() {
		return true
	}
	if lasted || q.rises >= leastRises {
		r.Level, r.Carried = Standing, whileBusy
	}
	return false
}

// add reports whether the point is a new one.
func (q *queue) add(p point) bool {
	if n := len(q.points); n > 0 && (p.at <= q.points[n-1].at || p.bytes <= q.points[n-1].bytes) {
		return false
	}
	q.points = append(q.points, p)
	for len(q.points) > 2 && p.at.Sub(q.points[1].at) >= usualSpan {
		q.points = q.points[1:]
	}
	return true
}

// delivered is told of load that is known to have crossed the line.
func (q *queue) delivered(l load) {
	const kept = int(seatLife / Tick)
	q.loads = append(q.loads[max(len(q.loads)-kept, 0):], l)
}

// mostSince corrects the mean between two samples that are far apart, as the line may have been idle in between.
func (q *queue) mostSince(from shaper.Instant) (most shaper.Rate) {
	for _, l := range q.loads {
		if l.from >= from {
			most = max(most, l.rate)
		}
	}
	return most
}

func (q *queue) carriedSince(from shaper.Instant) shaper.Rate {
	last := q.points[len(q.points)-1]
	for _, first := range q.points {
		if span := last.at.Sub(first.at); first.at >= from && span >= leastSpan {
			return max(shaper.RateOf(last.bytes-first.bytes, span), q.mostSince(first.at))
		}
	}
	return 0
}
