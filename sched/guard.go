package sched

import (
	"slices"
	"time"

	"confucius-gw/shaper"
)

// The ramp is open-loop: it does not notice a sender that backs off more slowly than its share
// shrinks. The guard closes the loop. During a handover, a flow in good standing is served out
// of turn whenever its first packet has waited longer than a bound, which bound.go steers.
const (
	maxGuarded = 16

	// Credit is time: earned by keeping a short queue, spent by being helped, the slower the more the flow has slowed.
	goodCredit = time.Second
	maxCredit  = 4 * time.Second

	squeezedAbove = 0.2 // of Config.Guard: the wait that begins a handover

	mustEmptyEvery = 500 * time.Millisecond // or the queue is a standing one, however short
	aftershock     = time.Second            // how long after a disturbance a handover may begin
	recovered      = 500 * time.Millisecond // without help, which ends a handover
	maxHandover    = 15 * time.Second

	// A stream is big if it had over this part of the link.
	bigShare = 0.25

	// A flow that still needs help after mustSlowBy, and sends over mustSlowTo of what it did, ignores congestion.
	mustSlowBy = 1500 * time.Millisecond
	mustSlowTo = 0.9
)

// standing is a flow's record with the guard.
type standing struct {
	credit  time.Duration
	emptied shaper.Instant
	worst   time.Duration // delay since the last review
	held    bool          // Packet.Held of its last packet
	bare    bool          // its last packet was only an acknowledgement, of an upload perhaps
	meter

	since  shaper.Instant // the handover's start, or 0
	helped shaper.Instant
	before float64 // its usual rate at the start
	bound  bound
}

func (s *standing) inHandover() bool { return s.since != 0 }

func (s *standing) wasStream() bool { return s.before != 0 }

func (s *standing) good() bool { return s.credit >= goodCredit || s.inHandover() }

// signalled is the penalty for needing AQM. A download that has probed for loss once will do so again
// within seconds, though its queue looks short in between.
func (s *standing) signalled() { s.credit = -maxCredit }

// needsFirstSteps reports whether this flow needs the ramp to begin gently. A big stream in a
// handover does not: the bound protects it, and more of the link would only slow the page.
func (s *standing) needsFirstSteps(link shaper.Rate) bool {
	return s.good() && (!s.inHandover() || s.before <= bigShare*float64(link.BytesIn(time.Second)))
}

// overdue returns a flow that the guard serves now, if there is one.
func (t *tin) overdue(now shaper.Instant) (worst *flow) {
	var most time.Duration
	for _, f := range t.guarded {
		if f.head == nil {
			continue
		}
		if over := f.waited(now) - time.Duration(f.standing.bound.level*float64(t.s.cfg.Guard)); over > most {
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
	s.update(elapsed)
	worst := max(s.worst, f.waited(now))
	s.worst = 0

	if s.inHandover() {
		t.steer(f, now, elapsed, worst)
		t.reviewHandover(f, now, elapsed)
		return
	}
	squeezed := now.Sub(t.disturbed) < aftershock && float64(worst) > squeezedAbove*float64(guard)
	switch {
	case squeezed && f.age == old && s.good() && len(t.guarded) < maxGuarded:
		s.since, s.helped, s.before, s.bound = now, now, s.usual, bound{level: boundStart}
		t.guarded = append(t.guarded, f)
		t.stats.Handovers++
	case worst > guard || f.head != nil && now.Sub(s.emptied) > mustEmptyEvery:
		s.credit = max(s.credit-elapsed, min(s.credit, 0))
	case sending && !s.bare:
		s.credit = min(s.credit+2*min(elapsed, oldQuiet), maxCredit)
	}
}

func (t *tin) reviewHandover(f *flow, now shaper.Instant, elapsed time.Duration) {
	s := &f.standing
	unaided := now.Sub(s.helped)
	if unaided < recovered/5 {
		price := min(s.usual/s.before, 1)
		if float64(f.waited(now)) > (boundTop+boundNear)*float64(t.s.cfg.Guard) {
			price = 1 // the whole link is too little for it, so AQM must soon have its turn
		}
		s.credit -= time.Duration(price * float64(elapsed))
		if now.Sub(s.since) > mustSlowBy && s.usual > mustSlowTo*s.before {
			s.credit = -maxCredit
		}
	}
	settled := unaided > recovered && f.waited(now) < t.s.cfg.Guard/2 && !s.held
	if s.credit <= 0 || settled || now.Sub(s.since) > maxHandover {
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
