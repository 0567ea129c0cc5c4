package sched

import "math/bits"

// list is a queue of flows, linked in a circle so that one pointer reaches both ends.
type list struct{ tail *flow }

func (l *list) first() *flow { return l.tail.turn.next }

func (l *list) push(f *flow) {
	if l.tail == nil {
		f.turn.next = f
	} else {
		f.turn.next, l.tail.turn.next = l.tail.turn.next, f
	}
	l.tail = f
}

func (l *list) pushFirst(f *flow) {
	last := l.tail
	if l.push(f); last != nil {
		l.tail = last
	}
}

func (l *list) pop() {
	if f := l.first(); f == l.tail {
		l.tail = nil
	} else {
		l.tail.turn.next = f.turn.next
	}
}

const ringRounds = 64 * 64

// ring is a round robin that can skip. A flow is filed under the round in which it will next
// afford a packet, so a tiny weight costs no empty visits. Two levels of bitmap find that round.
type ring struct {
	rounds  [ringRounds]list
	words   [64]uint64
	summary uint64
	current uint
}

// push files f the given number of rounds ahead, which must be below ringRounds.
func (r *ring) push(f *flow, ahead uint) {
	at := (r.current + ahead) % ringRounds
	r.rounds[at].push(f)
	r.words[at/64] |= 1 << (at % 64)
	r.summary |= 1 << (at / 64)
}

// first moves on to the next round that has a flow, and returns that flow. The ring must not be empty.
func (r *ring) first() *flow {
	if r.rounds[r.current].tail == nil {
		word := r.current / 64
		if later := r.words[word] >> (r.current % 64); later != 0 {
			r.current += uint(bits.TrailingZeros64(later))
		} else {
			word = (word + 1 + uint(bits.TrailingZeros64(bits.RotateLeft64(r.summary, -int(word+1))))) % 64
			r.current = word*64 + uint(bits.TrailingZeros64(r.words[word]))
		}
	}
	return r.rounds[r.current].first()
}

// pop removes the flow that first returned.
func (r *ring) pop() {
	at := r.current
	if r.rounds[at].pop(); r.rounds[at].tail != nil {
		return
	}
	if r.words[at/64] &^= 1 << (at % 64); r.words[at/64] == 0 {
		r.summary &^= 1 << (at / 64)
	}
}
