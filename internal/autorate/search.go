package autorate

import (
	"time"

	"confucius-gw/shaper"
)

const (
	bloat      = 15 * time.Millisecond
	bloatTicks = 2
	cutEvery   = 300 * time.Millisecond

	// A queue shrinks when we send less. Delay that has not moved this long after a cut is a longer route.
	// If it moved before it stuck, it may be a queue that is full, and more cuts are tried first.
	routeTest = 1500 * time.Millisecond
	fullTest  = 6 * time.Second

	loaded    = 0.75  // of the rate, above which it is worth raising
	headroom  = 0.92  // of the capacity, to return to after a cut
	creep     = 1.007 // a tick, up to the last known capacity...
	climb     = 1.04  // ...and once the line has carried more
	overshoot = 1.05
)

// search follows one direction's capacity.
type search struct {
	auto     bool
	min, max shaper.Rate
	rate     shaper.Rate
	told     shaper.Rate // in the last Verdict
	capacity shaper.Rate // at the last cut
	state    string

	history [4]reading // latest first
	bloated int        // ticks in a row

	cutAt, testAt       shaper.Instant // 0 outside an episode of bloat
	patience, testedFor time.Duration
	before              shaper.Rate
}

type reading struct {
	at    shaper.Instant
	bytes shaper.Bytes
	delay time.Duration
}

func (s *search) note(r reading) {
	copy(s.history[1:], s.history[:])
	s.history[0] = r
}

// throughput is the mean over the last three ticks.
func (s *search) throughput() shaper.Rate {
	h := &s.history
	return shaper.RateOf(h[0].bytes+h[1].bytes+h[2].bytes, h[0].at.Sub(h[3].at))
}

// busy reports whether the direction carries enough to be the cause of a queue.
func (s *search) busy() bool { return s.throughput() > max(s.min/2, s.capacity/25) }

// step acts on the latest reading, and reports whether its delay has proved not to be a queue.
// Upstream says that we see packets before the bottleneck, not after it. Total is both directions' delay.
func (s *search) step(upstream bool, total time.Duration) (notQueue bool) {
	now, delay := s.history[0].at, s.history[0].delay
	if s.bloated++; delay < bloat || !s.busy() {
		s.bloated = 0
	}
	switch {
	case s.bloated >= bloatTicks:
		s.state = "draining a queue"
		if s.testAt != 0 && (delay-s.testedFor).Abs() > noQueue+s.testedFor/10 {
			s.testAt, s.testedFor, s.patience = now, delay, fullTest
		}
		if s.testAt != 0 && now.Sub(s.testAt) > s.patience {
			s.rate, s.cutAt, s.testAt = s.before, 0, 0
			return true
		}
		s.cut(now, delay, upstream)
	case delay < bloat*2/3 && total < 4*bloat: // behind the other's queue, news of an overshoot would come late
		s.raise()
	}
	return false
}

func (s *search) cut(now shaper.Instant, delay time.Duration, upstream bool) {
	carried := s.throughput()
	if upstream { // what made the queue grow was sent but not carried
		span := now.Sub(s.history[3].at)
		carried = carried.Times(float64(span) / float64(span+max(delay-s.history[3].delay, 0)))
	}
	if s.cutAt == 0 {
		s.before, s.testAt, s.testedFor, s.patience = s.rate, now, delay, routeTest
	} else if working := delay < s.history[3].delay-noQueue || !upstream && s.rate < carried.Times(headroom); working ||
		s.patience == routeTest || now.Sub(s.cutAt) < cutEvery+min(delay, time.Second) {
		return // the last cut is working, or has yet to show
	}
	s.capacity, s.cutAt = carried, now
	if s.rate != shaper.Unlimited {
		carried = min(carried, s.rate)
	}
	// The deeper the queue, the further below capacity, so that it drains in about a second.
	s.set(carried.Times(max(headroom-delay.Seconds(), 0.5)))
}

func (s *search) raise() {
	s.state = "following the line"
	if s.cutAt != 0 {
		s.cutAt, s.testAt = 0, 0
		s.set(max(s.rate, s.capacity.Times(headroom)))
	}
	switch {
	case s.rate == shaper.Unlimited:
		s.state = "no queue seen yet"
	case s.throughput() < s.rate.Times(loaded):
	case s.rate < s.capacity.Times(overshoot):
		s.set(s.rate.Times(creep))
	default:
		s.set(s.rate.Times(climb))
	}
}

func (s *search) set(rate shaper.Rate) {
	if s.rate = max(rate, s.min); s.max != shaper.Unlimited {
		s.rate = min(s.rate, s.max)
	}
}
