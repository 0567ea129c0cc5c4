package search

import (
	"math"
	"time"

	"confucius-gw/internal/line/meter"
	"confucius-gw/shaper"
)

// The law. What the line carries while a queue stands is its capacity, and nothing else lowers the rate.
//
//	State     The rate is                       It ends
//	open      the highest allowed               with a queue: draining
//	draining  under the capacity, the further   when the queue has gone: holding
//	          the deeper and older the queue    when the delay does not answer: all is undone
//	holding   just under the capacity           with a queue: draining; after enough load: raising
//	raising   rising ever faster under load     with a queue: draining
//
// Each time that the capacity is found the same again, it is held for longer and left more gently. Without load
// near the rate, holding and raising return to the best capacity that has settled so, or to open if there is none.
type state int

const (
	open state = iota
	draining
	holding
	raising
)

func (s state) String() string {
	return [...]string{"no queue seen, so not limiting", "draining a queue", "holding just under the line's capacity", "trying a higher rate"}[s]
}

// These are parts of a rate.
const (
	headroom = 0.93  // of the capacity, while holding
	pressed  = 0.8   // load from here on is near the rate
	reach    = 1.15  // of a settled capacity, while raising
	exact    = 0.035 // how well a capacity is measured
	again    = 0.06  // how well two measurements of one agree
	same     = 0.1   // a change that matters
)

const (
	// A steady line that has become slower soon has this much queue.
	proofOfFall = 25 * time.Millisecond

	// The first capacity needs no second finding if its queue grew this deep.
	proofAtOnce = 150 * time.Millisecond

	growthDoubles = 400 * time.Millisecond
	maxGrowth     = 3 // times the rate, in a second

	// A rate that limits nothing is given up after restAfter. If the line is carrying all of its
	// supposed capacity without a queue meanwhile, that capacity is given up too, after doubtAfter.
	restAfter, doubtAfter = time.Second, 3 * time.Second

	// The best capacity gives way to a lower one after this long.
	bestLasts = 5 * time.Minute

	// Without samples nothing moves for this long. Then the rate may rise, so that it cannot stay too low.
	blindAfter = 2 * time.Second
)

// trust counts up each time that the capacity is found the same again, and down when it is not.
type trust int

const (
	restless trust = iota - 2
	changing
	unproven
	settled
	steady
	proven
)

// paces says after how much load raising starts, and at what growth in a second.
var paces = map[trust]struct {
	hold   time.Duration
	growth float64
}{
	restless: {0, 2}, changing: {0, 2}, unproven: {200 * time.Millisecond, 0.4},
	settled: {time.Second, 0.1}, steady: {3 * time.Second, 0.05}, proven: {5 * time.Second, 0.05},
}

// belief is what a cut changes, and what undoing it brings back.
type belief struct {
	state    state
	since    shaper.Instant
	loaded   time.Duration // spent near the rate since then
	rate     shaper.Rate
	capacity shaper.Rate // as last found
	trust    trust
}

// search follows one direction's capacity.
type search struct {
	belief
	experiment
	min, max shaper.Rate

	lastSettled, best shaper.Rate
	bestAt            shaper.Instant

	waryUntil                       shaper.Instant
	steppedAt, sampledAt, pressedAt shaper.Instant
}

// step acts on a reading, and reports whether its delay has proved not to be a queue.
// Masked says that the other direction's queue would hide one here.
func (s *search) step(r *meter.Reading, masked bool, now shaper.Instant) (notQueue bool) {
	elapsed := min(now.Sub(s.steppedAt), 2*meter.Tick)
	if s.steppedAt = now; r.Known {
		s.sampledAt = now
	}
	switch full := s.fullAt(r, now); {
	case s.state == draining:
		return s.drain(r, now)
	case full != 0:
		s.cut(full, r.Delay, now)
	case s.state == open, r.Level >= meter.Delayed:
	case r.Busy && (masked || !r.Known && now.Sub(s.sampledAt) < blindAfter):
	case r.Load >= s.rate.Times(pressed) && !s.outrunsTheLine(r):
		s.press(r, elapsed, now)
	default:
		s.rest(r, now)
	}
	return false
}

// fullAt returns the capacity if a reading shows the line full, or 0. A queue that is expected needs less proof, and a surprise more.
func (s *search) fullAt(r *meter.Reading, now shaper.Instant) shaper.Rate {
	capacity, proof, slower := r.Carried, meter.Standing, r.Carried < s.rate
	switch {
	case r.Alone && now < s.waryUntil:
		return 0
	case s.trust <= changing && slower:
		proof = meter.Delayed
	case s.trust >= settled && slower && s.state == raising && r.Carried > s.capacity.Times(1-exact) && near(r.Carried, s.capacity, same):
		capacity, proof = max(r.Carried, s.capacity), meter.Stirring
	case s.trust >= settled && r.Carried < s.capacity.Times(1-same) && r.Delay < proofOfFall:
		return 0
	}
	if !r.Busy || r.Level < proof {
		return 0
	}
	return capacity
}

// outrunsTheLine says that the rate is well above a settled capacity, and the line has yet to carry more. An upload's load would not show that.
func (s *search) outrunsTheLine(r *meter.Reading) bool {
	return s.trust >= settled && r.Carried != 0 && r.Carried < s.capacity.Times(1+again) && s.rate > s.capacity.Times(reach)
}

func near(a, b shaper.Rate, part float64) bool { return a >= b.Times(1-part) && a <= b.Times(1+part) }

func (s *search) enter(next state, rate shaper.Rate, now shaper.Instant) {
	s.state, s.since, s.loaded, s.pressedAt = next, now, 0, now
	s.set(rate)
}

func (s *search) hold(capacity shaper.Rate, now shaper.Instant) {
	s.capacity = capacity
	s.enter(holding, capacity.Times(headroom), now)
}

func (s *search) set(rate shaper.Rate) {
	if s.rate = max(rate, s.min); s.state == open || s.max != shaper.Unlimited && s.rate > s.max {
		s.rate = s.max
	}
}

// found ends a cut that the delay has answered.
func (s *search) found(now shaper.Instant) {
	s.hold(s.capacity, now)
	switch {
	case s.before.capacity == 0 && s.highest < proofAtOnce:
	case s.before.capacity == 0:
		s.trust = settled
	case s.own || !near(s.capacity, s.before.capacity, again) && !near(s.capacity, s.best, exact):
		s.trust = max(min(s.trust-1, unproven), restless)
	default:
		s.trust = min(s.trust+1, proven)
	}
	if s.trust < settled {
		return
	}
	if s.lastSettled = s.capacity; s.capacity > s.best.Times(1-same) || now.Sub(s.bestAt) > bestLasts {
		s.best, s.bestAt = s.capacity, now
	}
}

// press is a step with load near the rate, and no queue.
func (s *search) press(r *meter.Reading, elapsed time.Duration, now shaper.Instant) {
	pace := paces[s.trust]
	if s.pressedAt, s.loaded = now, s.loaded+elapsed; s.state == holding {
		if s.loaded >= pace.hold {
			s.enter(raising, s.rate, now)
		}
		return
	}
	if s.rate != s.max {
		growth := min(pace.growth*math.Exp2(float64(s.loaded)/float64(growthDoubles)), maxGrowth)
		s.set(s.rate.Times(1 + growth*elapsed.Seconds()))
	}
	if r.Load > s.best.Times(1+2*same) {
		s.best = 0
	}
}

// rest is a step with neither.
func (s *search) rest(r *meter.Reading, now shaper.Instant) {
	idle, doubted := now.Sub(s.pressedAt), r.Load >= s.best.Times(headroom)
	switch {
	case idle < restAfter, s.best != 0 && doubted && idle < doubtAfter:
	case doubted:
		s.best = 0
		s.enter(open, s.max, now)
	case s.state == raising || s.capacity != s.best:
		s.hold(s.best, now)
	}
}

// remember starts from a capacity that settled in an earlier run. The first load tests it.
func (s *search) remember(capacity shaper.Rate, now shaper.Instant) {
	s.best = capacity
	s.hold(capacity, now)
}
