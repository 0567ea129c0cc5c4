package sched

import (
	"time"

	"confucius-gw/shaper"
)

// maxAllowance lets the handshakes of a large page through at once. It refills with a
// quarter of what the tin sends, so a flood of one-packet flows gets no more than that.
//
// In a crowd that is always spent, and a round is longer than the gaps of a game. So light datagrams, such as a game's
// or DNS, have a courtesy of the same size, which refills with an eighth. On that they go first whenever they come, even ahead of sparse flows.
const maxAllowance shaper.Bytes = 16 << 10

// place is where a flow stands in the round robin.
//
//	idle --a packet--> sparse --its quantum is spent--> bulk --its turn finds it empty--> idle
//	                   sparse --it is empty, and no stream--> resting --a packet--> bulk
//	                                                          resting --its turn finds it empty--> idle
type place uint8

const (
	idle    place = iota
	sparse        // on the list that goes first
	resting       // in the ring with nothing queued, so that it cannot go first twice in a round
	bulk          // in the ring, and counted in its hosts' load
)

// turn is a flow's entry in the round robin.
type turn struct {
	next    *flow
	deficit float32
	place   place

	byCourtesy bool // its last packet went first so
}

// price is the deficit that the flow needs for a turn. A sparse flow may overdraw by a packet,
// as in CAKE, unless it is young: a hundred newcomers would get a free packet each.
func (f *flow) price() float32 {
	if (f.weight.young || f.turn.place == bulk) && f.head != nil {
		return float32(f.head.Wire)
	}
	return 1
}

func (f *flow) affordsTurn() bool { return f.head != nil && f.turn.deficit >= f.price() }

// turns is deficit weighted round robin, with a list for sparse flows that goes first (RFC 8290).
type turns struct {
	table *flowTable
	hosts *hosts

	quantum   float32
	rations   bool         // whether flows that are not yet known need the allowance to go first
	allowance shaper.Bytes // what they may still send so
	courtesy  shaper.Bytes // what light datagrams may
	sparse    list
	ring      ring
}

// setRate gives the quantum CAKE's size.
func (t *turns) setRate(rate shaper.Rate) {
	t.quantum = float32(mtu)
	if rate != shaper.Unlimited {
		t.quantum = float32(min(max(rate.BytesIn(time.Second)/4096, 300), mtu))
	}
}

func (t *turns) isRationed(f *flow) bool { return t.rations && !f.known() }

// overRation reports whether f is idle, and may not go first for lack of allowance.
func (t *turns) overRation(f *flow) bool {
	return f.turn.place == idle && t.isRationed(f) && t.allowance < f.bytes
}

// arrived gives f a place, if it needs one for the packet that it has just got.
func (t *turns) arrived(f *flow, wire shaper.Bytes) {
	if f.turn.byCourtesy = t.favours(f, wire); f.turn.byCourtesy {
		if t.courtesy -= wire; f.turn.place == idle {
			t.table.pin(f)
			f.turn.place, f.turn.deficit = sparse, 0
			t.sparse.pushFirst(f)
		}
		f.turn.deficit += float32(wire)
		return
	}
	switch f.turn.place {
	case idle:
		t.wake(f)
	case resting:
		t.makeBulk(f)
	case sparse:
		t.ration(f, wire)
	case bulk:
	}
}

// favours reports whether the courtesy pays for a packet that f has just got.
func (t *turns) favours(f *flow, wire shaper.Bytes) bool {
	isFirst := f.turn.place == idle || f.turn.place == sparse && f.turn.byCourtesy
	return t.rations && !f.tcp && !f.activity.watched && isFirst && t.courtesy >= wire
}

// ration makes the allowance pay for a later packet that would go first too. A server's bare
// acknowledgement would otherwise buy the same place for the full packet behind it.
func (t *turns) ration(f *flow, wire shaper.Bytes) {
	ahead := float32(f.bytes - wire)
	switch {
	case !t.isRationed(f) || ahead >= f.turn.deficit:
	case t.allowance >= wire:
		t.allowance -= wire
	default:
		f.turn.deficit = ahead
	}
}

func (t *turns) wake(f *flow) {
	t.table.pin(f)
	f.turn.deficit = atLeast(t.quantum*t.hosts.share(f), 1)
	if t.overRation(f) || !f.affordsTurn() {
		t.makeBulk(f)
		t.postpone(f)
		return
	}
	if t.isRationed(f) {
		t.allowance -= f.bytes
	}
	f.turn.place = sparse
	t.sparse.push(f)
}

func (t *turns) makeBulk(f *flow) {
	f.turn.place = bulk
	t.hosts.count(f)
}

func (t *turns) empty() bool { return t.sparse.tail == nil && t.ring.summary == 0 }

// next returns the flow whose turn it is, or nil if none has a packet.
func (t *turns) next(now shaper.Instant) *flow {
	for t.sparse.tail != nil {
		f := t.sparse.first()
		if f.affordsTurn() {
			return f
		}
		t.sparse.pop()
		t.rest(f, now)
	}
	for t.ring.summary != 0 {
		f := t.ring.first()
		if f.affordsTurn() {
			return f
		}
		t.ring.pop()
		t.pass(f, now)
	}
	return nil
}

// rest ends a sparse flow's turn.
func (t *turns) rest(f *flow, now shaper.Instant) {
	if f.turn.byCourtesy && f.head == nil {
		t.retire(f, now)
		return
	}
	f.turn.place = resting
	// A stream is sparse so often that, left uncounted, it would add to its host's share.
	if f.head != nil || f.isStream() {
		t.makeBulk(f)
	}
	t.postpone(f)
}

// pass ends any other flow's.
func (t *turns) pass(f *flow, now shaper.Instant) {
	if f.head == nil && f.turn.deficit > 0 {
		t.retire(f, now)
	} else {
		t.postpone(f)
	}
}

// leave takes out the flow that next has returned, with its place and its deficit.
func (t *turns) leave(f *flow) {
	if f.turn.place == sparse {
		t.sparse.pop()
	} else {
		t.ring.pop()
	}
}

// resume undoes leave.
func (t *turns) resume(f *flow, now shaper.Instant) {
	switch affords := f.affordsTurn(); {
	case affords && f.turn.place == sparse:
		t.sparse.push(f)
	case affords:
		t.ring.push(f, 0)
	case f.turn.place == sparse:
		t.rest(f, now)
	default:
		t.pass(f, now)
	}
}

// sparseWaits reports whether next would return a sparse flow.
func (t *turns) sparseWaits() bool {
	for f := t.sparse.tail; f != nil; {
		if f = f.turn.next; f.affordsTurn() {
			return true
		} else if f == t.sparse.tail {
			break
		}
	}
	return false
}

// charge takes a packet's size from the deficit of the flow whose turn it was.
func (t *turns) charge(payer *flow, wire shaper.Bytes) { payer.turn.deficit -= float32(wire) }

// pay is called when f has sent out of its turn, and returns what is left for its device to pay. It pays
// what it can, for it might be empty when its own turn comes, and the device would lose what it had earned.
func (f *flow) pay(wire shaper.Bytes) (rest shaper.Bytes) {
	own := min(shaper.Bytes(max(f.turn.deficit, 0)), wire)
	f.turn.deficit -= float32(own)
	return wire - own
}

// sent refills the allowance and the courtesy.
func (t *turns) sent(wire shaper.Bytes) {
	t.allowance, t.courtesy = min(t.allowance+wire/4, maxAllowance), min(t.courtesy+wire/8, maxAllowance)
}

// postpone files f under the round in which it can afford a packet, and credits the rounds between.
func (t *turns) postpone(f *flow) {
	quantum := t.quantum * t.hosts.share(f)
	rounds := int(atMost(atLeast(f.price()-f.turn.deficit, 0)/quantum, ringRounds/2)) + 1
	f.turn.deficit += float32(rounds) * quantum
	t.ring.push(f, uint(rounds))
}

// restart retires every flow, when none has a packet: debts mean nothing once nobody is waiting.
func (t *turns) restart(now shaper.Instant) {
	t.allowance, t.courtesy = maxAllowance, maxAllowance
	for t.sparse.tail != nil {
		t.retire(t.sparse.first(), now)
		t.sparse.pop()
	}
	for t.ring.summary != 0 {
		t.retire(t.ring.first(), now)
		t.ring.pop()
	}
}

func (t *turns) retire(f *flow, now shaper.Instant) {
	if f.turn.place == bulk {
		t.hosts.uncount(f)
	}
	f.turn.place = idle
	t.table.release(f, now)
}
