package sched

import (
	"container/heap"
	"time"

	"confucius-gw/shaper"
)

// With Kind Classes, flows of like occupancy share a first-in, first-out queue. Packets stay in
// their flows' own queues, so a move cannot reorder them. A flow's turn in the round robin goes
// to the oldest packet of its class, which gives a class the sum of its flows' shares.
type class uint8

const (
	noClass class = iota
	newClass
	lowClass
	midClass
	highClass
	classCount
)

var classNames = [classCount]string{"", "new", "low", "mid", "high"}

// classTargets is the queue that each class aims at, as a part of Config.RTT.
var classTargets = [classCount]float64{lowClass: 0.15, midClass: 0.4, highClass: 0.9}

const (
	examineEvery = 100 * time.Millisecond
	hysteresis   = 0.1

	// maxBorrowed bounds how far a flow gets ahead of its class on others' turns. A shared
	// queue would otherwise favour the more aggressive sender for ever.
	maxBorrowed shaper.Bytes = 32 << 10
)

// member is a flow's place among the classes.
type member struct {
	class    class
	filed    bool
	index    int32
	borrowed shaper.Bytes
	bytes    float64 // its backlog, smoothed
	delay    float64 // its wait in seconds, smoothed
}

type classes struct {
	enabled  bool
	rtt      time.Duration
	queues   [classCount]byOldest
	examined shaper.Instant
}

// byOldest is a heap of a class's backlogged flows, by their first packets' arrival.
type byOldest []*flow

func (h *byOldest) Len() int           { return len(*h) }
func (h *byOldest) Less(i, j int) bool { return (*h)[i].head.queued < (*h)[j].head.queued }

func (h *byOldest) Swap(i, j int) {
	flows := *h
	flows[i], flows[j] = flows[j], flows[i]
	flows[i].member.index, flows[j].member.index = int32(i), int32(j)
}

func (h *byOldest) Push(x any) {
	f := x.(*flow)
	f.member.index = int32(len(*h))
	*h = append(*h, f)
}

func (h *byOldest) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// refile is called when f's first packet has changed.
func (c *classes) refile(f *flow) {
	if c.enabled && f.member.class != noClass {
		c.move(f, f.member.class)
	}
}

func (c *classes) move(f *flow, to class) {
	m := &f.member
	if m.filed {
		heap.Remove(&c.queues[m.class], int(m.index))
	}
	m.class, m.filed = to, to != noClass && f.head != nil
	if m.filed {
		heap.Push(&c.queues[to], f)
	}
}

// oldestBeside returns the flow that gets f's turn.
func (c *classes) oldestBeside(f *flow) *flow {
	if c.enabled && f.member.filed {
		if oldest := c.queues[f.member.class][0]; oldest.member.borrowed < maxBorrowed {
			return oldest
		}
	}
	return f
}

// lent notes that a packet of f has gone on the payer's turn.
func (c *classes) lent(payer, f *flow, wire shaper.Bytes) {
	if payer != f {
		payer.member.borrowed -= wire
		f.member.borrowed += wire
	}
}

// admit puts a young flow in the class for new flows, and an old one where the target is nearest its queue.
// A flow that has asked for a short queue shares none, nor does a limited device's.
func (c *classes) admit(f *flow, now shaper.Instant) {
	if !c.enabled || f.l4s || f.nqb || f.limiter != nil {
		return
	}
	to := newClass
	if !f.weight.young {
		occupancy := float64(f.sojourn(now)) / float64(c.rtt)
		to = lowClass
		for to < highClass && occupancy > (classTargets[to]+classTargets[to+1])/2 {
			to++
		}
	}
	c.move(f, to)
}

// classSum is the sum over a class's members.
type classSum struct{ flows, bytes, delay float64 }

// review follows the flows' queues, and now and then examines whether each is in the right class.
func (c *classes) review(flows []*flow, now shaper.Instant, elapsed time.Duration) {
	if !c.enabled {
		return
	}
	var sums [classCount]classSum
	for _, f := range flows {
		m := &f.member
		if m.class == newClass && !f.weight.young {
			c.admit(f, now)
		}
		m.bytes = smooth(m.bytes, float64(f.bytes), elapsed, 3*examineEvery)
		m.delay = smooth(m.delay, f.sojourn(now).Seconds(), elapsed, 3*examineEvery)
		sum := &sums[m.class]
		sum.flows, sum.bytes, sum.delay = sum.flows+1, sum.bytes+m.bytes, sum.delay+m.delay
	}
	if now.Sub(c.examined) < examineEvery {
		return
	}
	c.examined = now
	for _, f := range flows {
		f.member.borrowed -= f.member.borrowed / 32
		switch {
		case f.l4s || f.nqb:
			c.move(f, noClass)
		case f.member.class > newClass:
			c.examine(f, sums[f.member.class])
		default:
			c.admit(f, now)
		}
	}
}

// examine moves a flow that stands out within its class, or whose whole class has left its band.
func (c *classes) examine(f *flow, sum classSum) {
	m, in, rtt := &f.member, f.member.class, c.rtt.Seconds()
	own, shared := m.delay/rtt, sum.delay/sum.flows/rtt
	excess := m.bytes/max(sum.bytes, 1) - 1/sum.flows
	heavy, slight := excess >= hysteresis, excess <= -hysteresis
	// A flow is not blamed for a queue that its class built, nor a stream for an overshoot.
	blamed := own > classTargets[in] && !f.isStream()
	switch {
	case in < highClass && blamed && (heavy || !slight && shared > classTargets[in+1]):
		c.move(f, in+1)
	case in > lowClass && (slight && own < classTargets[in] || shared < classTargets[in-1]):
		c.move(f, in-1)
	}
}
