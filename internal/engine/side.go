package engine

import (
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/steer/zhuge"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// side is one direction's scheduler, and the clock that drains it.
type side struct {
	direction track.Direction
	settings  *conf.Direction
	queue     *sched.Scheduler
	pool      sched.Pool
	rate      shaper.Rate // the line's, of which the clock may have less

	clock shaper.Clock
	// On ingress, dropped packets have used the line and are charged too. This second clock
	// keeps delivery above two thirds of the rate however many there are.
	floor shaper.Clock
	now   shaper.Instant // of the call into the scheduler that is under way
	batch batcher

	sentPackets, drops, filtered, paused uint64
	offered, sent, sentWire              shaper.Bytes
}

func (s *side) setRate(rate shaper.Rate, now shaper.Instant) {
	// What the last packet owes at a slow rate should not hold up a faster one.
	if old := s.clock.Rate(); rate == shaper.Unlimited || rate > 2*old {
		s.clock.Limit(now)
		s.floor.Limit(now)
	}
	s.queue.SetRate(rate, now)
	s.clock.SetRate(rate)
	s.floor.SetRate(rate * 2 / 3)
	s.batch.setRate(rate, s.settings.Queue.RTT)
}

// idleUntil keeps the line from earning credit while it has nothing that it may send.
func (s *side) idleUntil(t shaper.Instant) {
	s.clock.Resume(t)
	s.floor.Resume(t)
}

func (s *side) put(p *sched.Packet, now shaper.Instant) {
	if s.queue.Due() > now {
		s.idleUntil(now)
	}
	s.now = now
	s.queue.Enqueue(p, now)
}

func (s *side) dropped(p *sched.Packet, cause sched.Cause) {
	if s.settings.Queue.Ingress {
		s.clock.Charge(p.Wire, s.now)
	}
	if cause == sched.DropAck {
		s.filtered++
	} else {
		s.drops++
	}
}

// ahead describes the queue that a packet would join, given the wait beyond it.
func (s *side) ahead(p *sched.Packet, beyond time.Duration) zhuge.Queue {
	q := zhuge.Queue{Link: shaper.Slower(s.clock.Rate(), shaper.Slower(p.Limit, p.Onward)), Beyond: beyond}
	q.Bytes, q.Since, q.Fair = s.queue.Backlog(p)
	return q
}

// free returns when the line is free again.
func (s *side) free() shaper.Instant {
	if s.settings.Queue.Ingress {
		return min(s.clock.Next(), s.floor.Next())
	}
	return s.clock.Next()
}

// take returns a packet that may leave now, or nil.
func (s *side) take(now shaper.Instant) *sched.Packet {
	for {
		ready := s.queue.Due()
		at, may := s.takeAt(max(ready, s.free()), now)
		if !may {
			return nil
		}
		if ready != 0 {
			s.idleUntil(ready)
		}
		slot := s.free()
		s.now = now
		s.clock.Limit(slot) // debt beyond the floor would outlast the flood that caused it
		p := s.queue.Dequeue(at)
		if p == nil { // all that it had must wait for a device's limit, as it now knows
			continue
		}
		s.clock.Charge(p.Wire, now)
		if s.settings.Queue.Ingress {
			s.floor.Limit(slot)
			s.floor.Resume(slot)
			s.floor.Charge(p.Wire, now)
		}
		return p
	}
}
