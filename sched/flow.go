package sched

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// flow is one queue, and what each mechanism keeps about it.
type flow struct {
	queue
	turn       turn
	weight     weight
	tenancy    tenancy
	device     classify.Hash
	limiter    *limiter // nil unless its device has a limit
	sender     sender
	born, seen shaper.Instant
	sent       shaper.Bytes
	slot       int16
	owner      uint16
	closed     bool // TCP has sent FIN or RST
	tcp        bool
	l4s, nqb   bool // as its last packet was
	parked     bool // with its limiter

	activity activity
	signals  signals
	member   member
	finish   int64 // of its last parked packet, in its lane's virtual time
	pace     pace
	key      classify.Key
}

// knownAfter is longer than a flow of one exchange lives, such as a DNS query or one of a flood.
const knownAfter = 200 * time.Millisecond

func (f *flow) known() bool { return f.seen.Sub(f.born) >= knownAfter }

// queue is packets in their order of arrival.
type queue struct {
	head, tail *Packet
	bytes      shaper.Bytes
}

func (q *queue) push(p *Packet) {
	p.next = nil
	if q.head == nil {
		q.head = p
	} else {
		q.tail.next = p
	}
	q.tail = p
	q.bytes += p.Wire
}

// unlink removes the packet behind prev, or the first if prev is nil.
func (q *queue) unlink(prev *Packet) *Packet {
	link := &q.head
	if prev != nil {
		link = &prev.next
	}
	p := *link
	*link, p.next = p.next, nil
	if p == q.tail {
		q.tail = prev
	}
	q.bytes -= p.Wire
	return p
}

// sojourn is how long the first packet has waited.
func (q *queue) sojourn(now shaper.Instant) time.Duration {
	if q.head == nil {
		return 0
	}
	return now.Sub(q.head.queued)
}
