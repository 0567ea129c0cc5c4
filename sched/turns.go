package sched

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// maxAllowance lets the handshakes of a large page through at once. It refills with a
	// quarter of what the tin sends, so a flood of one-packet flows gets no more than that.
	maxAllowance shaper.Bytes = 16 << 10

	// A flow that has lived for knownAfter needs no allowance, and keeps its slot through a pause of slotHold.
	knownAfter = 200 * time.Millisecond
	slotHold   = time.Second

	// Flows that wait longer than this many rounds wait up to half as long again, and are credited for it.
	// A crowd that came due in one round would otherwise hold everyone else up for a packet each.
	scatterAbove = 256
)

func (f *flow) known() bool { return f.seen.Sub(f.born) >= knownAfter }

// wake gives an idle flow that has just got a packet its place.
func (t *tin) wake(f *flow, now shaper.Instant) {
	t.table.Hold(int(f.slot), shaper.Never)
	stranger := !f.known() && t.s.cfg.ramps()
	allowed := !stranger || t.allowance >= f.bytes
	if !allowed && f.age == light {
		t.arrive(f, now)
	}
	f.deficit = max(t.quantum*t.share(f), 1)
	if allowed && f.deficit >= f.price() {
		if stranger {
			t.allowance -= f.bytes
		}
		f.place = sparse
		t.sparse.push(f)
		return
	}
	t.count(f)
	t.postpone(f)
}

// nextTurn returns the flow whose turn it is. The tin must not be empty.
func (t *tin) nextTurn(now shaper.Instant) *flow {
	for t.sparse.tail != nil {
		f := t.sparse.first()
		if f.head != nil && f.deficit >= f.price() {
			return f
		}
		t.sparse.pop()
		if f.place = resting; f.head != nil {
			t.count(f)
		}
		t.postpone(f)
	}
	for {
		f := t.ring.first()
		if f.head != nil && f.deficit >= f.price() {
			return f
		}
		if t.ring.pop(); f.head == nil && f.deficit > 0 {
			t.retire(f, now)
		} else {
			t.postpone(f)
		}
	}
}

// postpone files f under the round in which it can afford a packet, and credits the rounds between.
func (t *tin) postpone(f *flow) {
	quantum := t.quantum * t.share(f)
	rounds := uint(min(max(f.price()-f.deficit, 0)/quantum, ringRounds/2)) + 1
	if rounds > scatterAbove {
		rounds += uint(t.s.random.Uint64()>>48) * rounds >> 17
	}
	f.deficit += float32(rounds) * quantum
	t.ring.push(f, rounds)
}

// settle retires every flow of an empty tin: debts mean nothing once nobody is waiting.
func (t *tin) settle(now shaper.Instant) {
	for t.sparse.tail != nil {
		t.retire(t.sparse.first(), now)
		t.sparse.pop()
	}
	for t.ring.summary != 0 {
		t.retire(t.ring.first(), now)
		t.ring.pop()
	}
}

func (t *tin) retire(f *flow, now shaper.Instant) {
	if f.place == bulk {
		t.uncount(f)
	}
	f.place = idle
	until := now
	if f.known() && !f.closed && t.s.cfg.ramps() {
		until = f.seen.Add(slotHold)
	}
	t.table.Hold(int(f.slot), until)
}
