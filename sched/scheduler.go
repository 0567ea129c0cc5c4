package sched

import (
	"math/rand/v2"

	"confucius-gw/shaper"
)

// Cause is why a packet was dropped.
type Cause uint8

// The causes.
const (
	DropCoDel    Cause = iota // its flow kept a standing queue
	DropBLUE                  // its flow kept overflowing
	DropOverflow              // the memory limit was reached
	DropAck                   // a later ACK says all that it said
	Causes                    // how many there are
)

// Scheduler queues the packets of one direction.
type Scheduler struct {
	cfg    Config
	mask   mask
	drop   func(*Packet, Cause)
	random *rand.PCG
	tins   []*tin

	rate    shaper.Rate
	limit   shaper.Bytes
	memory  shaper.Bytes
	packets int
	turn    float64 // that of the tin last served, on an unlimited link
}

// New makes a scheduler for an unlimited link. It hands each packet that it gives up on to drop,
// which must not call back into it.
func New(cfg Config, drop func(*Packet, Cause)) *Scheduler {
	s := &Scheduler{cfg: cfg, mask: cfg.Isolation.mask(), drop: drop, random: rand.NewPCG(1, 1)}
	for _, layout := range cfg.DiffServ.Tins().List {
		s.tins = append(s.tins, newTin(s, layout))
	}
	s.SetRate(shaper.Unlimited, 0)
	return s
}

// SetRate tells the scheduler how fast it will be drained. It keeps every packet.
func (s *Scheduler) SetRate(rate shaper.Rate, now shaper.Instant) {
	// A sharp cut squeezes a stream just as a crowd of newcomers does.
	sharpCut := rate != shaper.Unlimited && rate < s.rate.Times(0.75)
	s.rate, s.limit = rate, s.cfg.memoryLimit(rate)
	for _, t := range s.tins {
		t.setRate(rate)
		t.turn = s.turn
		if sharpCut {
			t.disturbed = now
		}
	}
}

// Len returns how many packets are queued.
func (s *Scheduler) Len() int { return s.packets }

// Enqueue takes p, which comes back from Dequeue or through the drop function.
func (s *Scheduler) Enqueue(p *Packet, now shaper.Instant) {
	t := s.tins[p.Tin]
	if s.cfg.Kind == FIFO && (s.packets >= fifoPackets || s.memory+p.memory() > s.limit) {
		t.discard(p, DropOverflow)
		return
	}
	if t.packets == 0 {
		t.clock.Resume(now)
		t.turn = max(t.turn, s.turn)
	}
	t.enqueue(p, now)
	if s.memory > s.limit {
		s.shed(p.memory(), now)
	}
}

// Dequeue hands the next packet to the caller. It returns nil only if nothing is queued.
func (s *Scheduler) Dequeue(now shaper.Instant) *Packet {
	if s.packets == 0 {
		return nil
	}
	if len(s.tins) == 1 {
		return s.tins[0].dequeue(now)
	}
	t := s.nextTin(now)
	p := t.dequeue(now)
	s.turn = t.turn
	t.turn += float64(p.Wire) / t.Threshold
	// A tin that borrows runs up no debt: it is never more than one packet ahead.
	if t.clock.Next() > now {
		ahead := t.clock.Next()
		t.clock.Limit(now)
		t.clock.Charge(p.Wire, now)
		t.clock.Resume(ahead)
	} else {
		t.clock.Charge(p.Wire, now)
	}
	return p
}

// nextTin picks the highest backlogged tin that is within its threshold, or else the one that
// will be soonest. Without a rate there are no thresholds, and tins take weighted turns.
func (s *Scheduler) nextTin(now shaper.Instant) (best *tin) {
	for _, t := range s.tins {
		switch {
		case t.packets == 0:
		case best == nil:
			best = t
		case s.rate == shaper.Unlimited:
			if t.turn <= best.turn {
				best = t
			}
		case t.clock.Next() <= max(now, best.clock.Next()):
			best = t
		}
	}
	return best
}

// Drain hands over every queued packet, each flow's in order, and drops none.
func (s *Scheduler) Drain(now shaper.Instant, take func(*Packet)) {
	for _, t := range s.tins {
		for t.packets > 0 {
			f := t.nextTurn(now)
			f.deficit -= float32(f.head.Wire)
			take(t.remove(f, nil))
		}
	}
}

// Backlog returns what is queued of p's flow and since when its first packet has waited there.
// It also gives the least rate that the flow can count on, which is Unlimited if the link is.
func (s *Scheduler) Backlog(p *Packet) (queued shaper.Bytes, since shaper.Instant, fair shaper.Rate) {
	t := s.tins[p.Tin]
	fair = s.rate / shaper.Rate(t.bulk+1)
	slot, ok := t.table.Find(s.mask.queueOf(p))
	if !ok || t.flows[slot].head == nil {
		return 0, 0, fair
	}
	f := &t.flows[slot]
	if f.place == bulk {
		fair = s.rate / shaper.Rate(t.bulk)
	}
	return f.bytes, f.head.queued, fair
}
