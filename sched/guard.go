package sched

import (
	"math"
	"slices"
	"time"

	"confucius-gw/shaper"
)

// The ramp is open-loop: it does not notice a sender that backs off more slowly than its share
// shrinks. The guard closes the loop. During a handover, a flow in good standing is served out
// of turn whenever its first packet has waited longer than a bound.
const (
	maxGuarded = 16

	// Credit is time: earned by keeping a short queue, spent by being helped.
	goodCredit = time.Second
	maxCredit  = 4 * time.Second

	mustEmptyEvery = 500 * time.Millisecond // or the queue is a standing one, however short
	aftershock     = time.Second            // how long after a disturbance a handover may begin
	recovered      = 500 * time.Millisecond // without help, which ends a handover

	// A flow that still needs help after mustSlowBy, and sends over mustSlowTo of what it did, ignores congestion.
	mustSlowBy = 1500 * time.Millisecond
	mustSlowTo = 0.9
)

// The bound, in units of Config.Guard. Gradient controllers such as GCC back off only while
// delay grows, so it climbs, and at the top it dips and climbs again.
const (
	boundClimb = 3.0 // a second, from 1
	boundTop   = 2.6 // 130 ms by default, which leaves a frame 60 ms for the rest of its way
	boundDip   = 0.8
	boundFloor = 0.3

	// A flow is ahead of schedule if it sends less than expectedPace of its usual rate, which falls by paceFall a second.
	expectedPace = 0.7
	paceFall     = 0.25
)

// standing is a flow's record with the guard.
type standing struct {
	credit  time.Duration
	emptied shaper.Instant
	worst   time.Duration // delay since the last review
	arrived shaper.Bytes  // since the last review
	rate    float64       // bytes a second, lately
	usual   float64       // the same over a longer time, and frozen during a handover

	since  shaper.Instant // the handover's start, or 0
	helped shaper.Instant
}

func (s *standing) inHandover() bool { return s.since != 0 }

func (s *standing) good() bool { return s.credit >= goodCredit || s.inHandover() }

// signalled is the penalty for needing AQM. TCP that has probed for loss once will do so again
// within seconds, though its queue looks short in between.
func (s *standing) signalled(tcp bool) {
	s.credit = max(s.credit-time.Second, -maxCredit)
	if tcp {
		s.credit = -maxCredit
	}
}

// bound returns how long the flow's packets may wait at this point of its handover.
func (s *standing) bound(guard time.Duration, now shaper.Instant) time.Duration {
	age := now.Sub(s.since).Seconds()
	bound := 1 + boundClimb*age
	if over := bound - boundTop; over > 0 {
		bound = boundTop - boundDip + math.Mod(over, boundDip)
	}
	// A window-based sender slows down at once, and more delay would only pile frames up behind its window.
	if pace := s.rate / s.usual / max(expectedPace-paceFall*age, 0.1); pace < 1 {
		bound = max(bound*pace*pace*pace, boundFloor)
	}
	return time.Duration(bound * float64(guard))
}

// overdue returns a flow that the guard serves now, if there is one.
func (t *tin) overdue(now shaper.Instant) (worst *flow) {
	var most time.Duration
	for _, f := range t.guarded {
		if f.head == nil {
			continue
		}
		if over := f.waited(now) - f.standing.bound(t.s.cfg.Guard, now); over > most {
			worst, most = f, over
		}
	}
	if worst != nil {
		worst.standing.helped = now
	}
	return worst
}

func (t *tin) reviewStanding(f *flow, now shaper.Instant, elapsed time.Duration, sending bool) {
	s, guard := &f.standing, t.s.cfg.Guard
	rate := float64(s.arrived) / elapsed.Seconds()
	s.rate = smooth(s.rate, rate, elapsed, 150*time.Millisecond)
	worst := max(s.worst, f.waited(now))
	s.arrived, s.worst = 0, 0

	if s.inHandover() {
		t.reviewHandover(f, now, elapsed)
		return
	}
	s.usual = max(smooth(s.usual, rate, elapsed, 300*time.Millisecond), 1)
	squeezed := now.Sub(t.disturbed) < aftershock && float64(worst) > boundFloor*float64(guard)
	switch {
	case squeezed && f.age == old && s.good() && len(t.guarded) < maxGuarded:
		s.since, s.helped = now, now
		t.guarded = append(t.guarded, f)
		t.stats.Handovers++
	case worst > guard || f.head != nil && now.Sub(s.emptied) > mustEmptyEvery:
		s.credit = max(s.credit-elapsed, min(s.credit, 0))
	case sending:
		s.credit = min(s.credit+2*min(elapsed, oldQuiet), maxCredit)
	}
}

func (t *tin) reviewHandover(f *flow, now shaper.Instant, elapsed time.Duration) {
	s := &f.standing
	unaided := now.Sub(s.helped)
	if unaided < recovered/5 {
		s.credit -= elapsed
		if now.Sub(s.since) > mustSlowBy && s.rate > mustSlowTo*s.usual {
			s.credit = -maxCredit
		}
	}
	if s.credit <= 0 || unaided > recovered && f.waited(now) < t.s.cfg.Guard/2 || now.Sub(s.since) > 2*maxCredit {
		t.endHandover(f)
	}
}

func (t *tin) endHandover(f *flow) {
	if f.standing.inHandover() {
		f.standing.since = 0
		i := slices.Index(t.guarded, f)
		t.guarded = slices.Delete(t.guarded, i, i+1)
	}
}

// smooth moves an average towards a sample, forgetting the past over about the given time.
func smooth(average, sample float64, elapsed, memory time.Duration) float64 {
	return average + (sample-average)*float64(elapsed)/float64(elapsed+memory)
}
