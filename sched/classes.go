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
	if f.member.class != noClass {
		c.move(f, f.member.class)
	}
}

func (c *classes) move(f *flow, to class) {
	m := &f.member
	if m.filed {
		heap.Remove(&c.queues[m.class], int(m.index))
	}
	if m.class, m.filed = to, to != noClass && f.head != nil; m.filed {
		heap.Push(&c.queues[to], f)
	}
}

// oldestBeside returns the flow that gets f's turn.
func (c *classes) oldestBeside(f *flow) *flow {
	if f.member.filed {
		if oldest := c.queues[f.member.class][0]; oldest.member.borrowed < maxBorrowed {
			return oldest
		}
	}
	return f
}

// classify puts a young flow in the class for new flows, and a graduate where the target is nearest its queue.
func (t *tin) classify(f *flow, now shaper.Instant) {
	if t.s.cfg.Kind != Classes {
		return
	}
	to := newClass
	if f.age == old {
		occupancy := float64(f.waited(now)) / float64(t.s.cfg.RTT)
		for to = lowClass; to < highClass && occupancy > (classTargets[to]+classTargets[to+1])/2; {
			to++
		}
	}
	t.classes.move(f, to)
}

// examine moves flows that stand out within their class, and whole classes that have left their band.
func (t *tin) examine(now shaper.Instant, elapsed time.Duration) {
	var sums [classCount]struct{ flows, bytes, delay float64 }
	for _, f := range t.watched {
		m := &f.member
		m.bytes = smooth(m.bytes, float64(f.bytes), elapsed, 3*examineEvery)
		m.delay = smooth(m.delay, f.waited(now).Seconds(), elapsed, 3*examineEvery)
		sum := &sums[m.class]
		sum.flows, sum.bytes, sum.delay = sum.flows+1, sum.bytes+m.bytes, sum.delay+m.delay
	}
	if now.Sub(t.classes.examined) < examineEvery {
		return
	}
	t.classes.examined = now
	for _, f := range t.watched {
		m, c := &f.member, f.member.class
		m.borrowed -= m.borrowed / 32
		if c == newClass {
			continue
		}
		sum, rtt := sums[c], t.s.cfg.RTT.Seconds()
		own, queue := m.delay/rtt, sum.delay/sum.flows/rtt
		excess := m.bytes/max(sum.bytes, 1) - 1/sum.flows
		heavy, slight := excess >= hysteresis, excess <= -hysteresis
		// A flow is not blamed for a queue that its class built, nor for an overshoot while it has credit with the guard.
		blamed := own > classTargets[c] && !f.standing.good()
		switch {
		case c < highClass && blamed && (heavy || !slight && queue > classTargets[c+1]):
			t.classes.move(f, c+1)
		case c > lowClass && (slight && own < classTargets[c] || queue < classTargets[c-1]):
			t.classes.move(f, c-1)
		}
	}
}
