package engine

import (
	"confucius-gw/internal/steer/zhuge"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// stage is a scheduler and the clock that drains it. The line is one, and so is each device's cap,
// ahead of the line's.
type stage struct {
	queue *sched.Scheduler
	clock shaper.Clock
	// On ingress, dropped packets have used the line and are charged too. This second clock
	// keeps delivery above two thirds of the rate however many there are.
	floor   shaper.Clock
	ingress bool
	now     shaper.Instant
}

func newStage(cfg sched.Config, discard func(*sched.Packet, sched.Cause)) *stage {
	s := &stage{ingress: cfg.Ingress}
	s.queue = sched.New(cfg, func(p *sched.Packet, cause sched.Cause) {
		if s.ingress {
			s.clock.Charge(p.Wire, s.now)
		}
		discard(p, cause)
	})
	return s
}

func (s *stage) setRate(rate shaper.Rate, now shaper.Instant) {
	// What the last packet owes at a slow rate should not hold up a faster one.
	if old := s.clock.Rate(); rate == shaper.Unlimited || rate > 2*old {
		s.clock.Limit(now)
		s.floor.Limit(now)
	}
	s.queue.SetRate(rate, now)
	s.clock.SetRate(rate)
	s.floor.SetRate(rate * 2 / 3)
}

func (s *stage) put(p *sched.Packet, now shaper.Instant) {
	if s.queue.Len() == 0 {
		s.clock.Resume(now)
		s.floor.Resume(now)
	}
	s.now = now
	s.queue.Enqueue(p, now)
}

// Ahead describes the queue that a packet would join.
func (s *stage) Ahead(p *sched.Packet) zhuge.Queue {
	queued, since, fair := s.queue.Backlog(p)
	return zhuge.Queue{Bytes: queued, Since: since, Fair: fair, Link: s.clock.Rate()}
}

func (s *stage) due() shaper.Instant {
	switch {
	case s.queue.Len() == 0:
		return shaper.Never
	case s.ingress:
		return min(s.clock.Next(), s.floor.Next())
	}
	return s.clock.Next()
}

// take must be called only when the stage is due, or nearly. The packet counts as leaving at the time given first.
func (s *stage) take(at, now shaper.Instant) *sched.Packet {
	slot := s.due()
	s.now = now
	s.clock.Limit(slot) // debt beyond the floor would outlast the flood that caused it
	p := s.queue.Dequeue(at)
	s.clock.Charge(p.Wire, now)
	if s.ingress {
		s.floor.Limit(slot)
		s.floor.Resume(slot)
		s.floor.Charge(p.Wire, now)
	}
	return p
}
