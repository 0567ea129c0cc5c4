package sched

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// reviewEvery spaces the only work that grows with the number of flows.
	reviewEvery = 10 * time.Millisecond

	// A young flow that has been quiet for youngLinger is complete: most connections stay open after
	// their last byte. An old one stops counting after oldQuiet, and keeps its standing for oldLinger.
	youngLinger = 100 * time.Millisecond
	oldQuiet    = 500 * time.Millisecond
	oldLinger   = 2 * time.Second
)

func (t *tin) reviewIfDue(now shaper.Instant) {
	if now.Sub(t.reviewed) >= reviewEvery {
		t.review(now)
	}
}

// review ages the watched flows. It runs when packets pass, so an idle tin needs no timer.
func (t *tin) review(now shaper.Instant) {
	elapsed := now.Sub(t.reviewed)
	t.reviewed = now
	r := &t.ramp
	if r.flows > 0 {
		t.disturbed = now
	}
	r.old, r.protects = 0, false
	hurried := t.s.cfg.Guard > 0
	for i := len(t.watched) - 1; i >= 0; i-- {
		f := t.watched[i]
		quiet := now.Sub(f.busy)
		if f.head != nil {
			quiet = 0
		}
		if quiet > oldLinger || f.age == young && quiet > youngLinger {
			t.forget(f)
			continue
		}
		if t.s.cfg.Guard > 0 {
			t.reviewStanding(f, now, elapsed, quiet < oldQuiet)
		}
		if f.age == old && quiet < oldQuiet {
			r.old++
			// A download loses nothing by an abrupt handover, so with the guard there to tell
			// them apart, newcomers wait for streams only.
			r.protects = r.protects || t.s.cfg.Guard == 0 || f.standing.good()
			hurried = hurried && !f.standing.needsFirstSteps(t.s.rate)
		}
	}
	if r.flows > 0 && (now >= r.next || !r.protects || hurried && r.steps < firstSteps) {
		t.double(now)
	}
	if t.s.cfg.Kind == Classes {
		t.examine(now, elapsed)
	}
}
