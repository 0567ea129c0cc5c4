package sched

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// place is where a flow stands in the round robin.
type place uint8

const (
	idle    place = iota
	sparse        // on the list that goes first
	resting       // in the ring with nothing queued, so that it cannot go first twice in a round
	bulk          // in the ring, and counted in its hosts' load
)

// age is how far a flow has come in Confucius's ramp.
type age uint8

const (
	light age = iota // sends too little to matter: neither ramped nor protected
	young
	old
)

// flow is one queue and its history.
type flow struct {
	head, tail *Packet
	next       *flow
	bytes      shaper.Bytes
	deficit    float32
	device     float32 // its device's weight
	slot       int16
	watchedAt  int16 // index in tin.watched, unless light
	owed       int16 // AQM drops that promised packets were spared
	place      place
	age        age
	closed     bool // TCP has sent FIN or RST
	hostIDs    [2]classify.Hash
	hosts      [2]*host // while bulk

	born, seen shaper.Instant
	busy       shaper.Instant // when it last sent more than a light flow does
	level      shaper.Bytes   // a leaky bucket of what it sent
	sent       shaper.Bytes
	started    shaper.Instant // when it stopped being light
	startSent  shaper.Bytes   // sent, at that time
	base       float64        // while young, its weight before the ramp's common scale

	cobalt   cobalt
	standing standing
	member   member
	key      classify.Key
	owner    uint16
}

func (f *flow) push(p *Packet) {
	p.next = nil
	if f.head == nil {
		f.head = p
	} else {
		f.tail.next = p
	}
	f.tail = p
	f.bytes += p.Wire
}

// unlink removes the packet behind prev, or the first if prev is nil.
func (f *flow) unlink(prev *Packet) *Packet {
	link := &f.head
	if prev != nil {
		link = &prev.next
	}
	p := *link
	*link, p.next = p.next, nil
	if p == f.tail {
		f.tail = prev
	}
	f.bytes -= p.Wire
	return p
}

func (f *flow) waited(now shaper.Instant) time.Duration {
	if f.head == nil {
		return 0
	}
	return now.Sub(f.head.queued)
}

// price is the deficit that the flow needs for a turn. A sparse flow may overdraw by a packet,
// as in CAKE, unless it is young: a hundred newcomers would get a free packet each.
func (f *flow) price() float32 {
	if (f.age == young || f.place == bulk) && f.head != nil {
		return float32(f.head.Wire)
	}
	return 1
}
