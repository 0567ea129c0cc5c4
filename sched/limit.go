package sched

import (
	"cmp"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	limiterSlots = 512 // so that 64 devices all but never fill a set

	// A limited device's packets have from leastOwnMemory to 16 times that, unless the config sets a limit.
	leastOwnMemory shaper.Bytes = 1 << 20

	// A limited device's queues empty slowly, and must leave room for other devices. Beyond so many, its flows share.
	maxLimitedQueues = queuesPerTin / 4
)

// limiter holds a device to a rate of its own.
//
// Its flows take their turns at the link like any others. One whose turn comes before the device's clock is due is parked: it keeps
// that turn, and leaves the round robin. Each time that the clock is due, one parked flow goes. They are in the order of self-clocked
// fair queueing (Golestani, 1994), by the same weights, so flows, tins and the reserve share the limit as they would a link.
type limiter struct {
	device classify.Hash
	clock  shaper.Clock   // at its Limit
	paused shaper.Instant // until then
	onward shaper.Rate
	parked int
	buffer
	queues int // that have packets
	slot   int
	lanes  []lane // by tin
}

// lane is a limited device's part of one tin.
type lane struct {
	threshold threshold
	flows     ranked[*flow]
	served    int64 // the virtual time, in bytes over weight
	aqm       aqm
}

// limiters is a scheduler's limited devices. Each is made when its first packet comes.
type limiters struct {
	slots   classify.Table
	all     []*limiter
	used    bool             // any of them, ever
	waiting ranked[*limiter] // those with parked flows, by when they are due
}

func newLimiters() limiters {
	return limiters{slots: classify.NewTable(limiterSlots), all: make([]*limiter, limiterSlots)}
}

// limiterOf returns the limiter that p asks for. If there is no room for one, the device is not limited.
func (c *common) limiterOf(p *Packet, device classify.Hash, now shaper.Instant) *limiter {
	if !p.isLimited() {
		return nil
	}
	ls := &c.limiters
	slot, found := ls.slots.Find(device | 1<<63)
	if !found {
		var ok bool
		if slot, ok = ls.slots.Claim(device|1<<63, now); !ok {
			return nil
		}
		if ls.all[slot] == nil {
			ls.all[slot] = &limiter{slot: slot, lanes: make([]lane, len(c.tins))}
		}
		ls.all[slot].device, ls.all[slot].paused, ls.used = device, 0, true
	}
	l := ls.all[slot]
	if !found || l.clock.Rate() != p.Limit {
		c.unparkAll(l, now)
		l.clock.SetRate(p.Limit)
		l.clock.Limit(now.Add(p.Limit.TimeFor(mtu))) // what is owed at a slow rate should not hold up a faster one
		l.onward = p.Onward
		c.fit(l)
	} else if l.changes(p) {
		l.onward = p.Onward
		c.fit(l)
	}
	return l
}

// changes reports whether p has news of the link onward. Not all of a device's flows need to know of one.
func (l *limiter) changes(p *Packet) bool {
	return p.Onward != l.onward && (p.Onward != shaper.Unlimited || l.parked == 0)
}

// rate returns the most that the device can get.
func (l *limiter) rate() shaper.Rate { return shaper.Slower(l.clock.Rate(), l.onward) }

// next returns when the device may send.
func (l *limiter) next() shaper.Instant { return max(l.clock.Next(), l.paused) }

// fit sets what depends on a limiter's rate. A link onward leaves its memory as the line's, since the senders' windows were made for that.
func (c *common) fit(l *limiter) {
	rate, memory := l.rate(), max(leastOwnMemory, 2*l.clock.Rate().BytesIn(c.cfg.RTT))
	if l.clock.Rate() == shaper.Unlimited {
		memory = c.shared.limit
	}
	l.limit = cmp.Or(c.cfg.MemoryLimit, min(memory, 16*leastOwnMemory))
	for i, t := range c.tins {
		lane := &l.lanes[i]
		lane.threshold.SetRate(rate.Times(t.Threshold))
		lane.aqm = aqm{cfg: &c.cfg, random: c.random, onward: rate == l.onward}
		lane.aqm.setRate(rate.Times(t.Threshold), rate)
	}
}

// Pause keeps the packets of a device that have an Onward rate from leaving before the given time, which replaces the last.
func (s *Scheduler) Pause(device classify.Hash, until shaper.Instant) {
	slot, found := s.limiters.slots.Find(device | 1<<63)
	if !found {
		return
	}
	l := s.limiters.all[slot]
	l.paused = until
	if l.parked > 0 {
		s.limiters.waiting.move(l, int64(l.next()))
	}
}

// limit gives f the limiter that its packet p asks for, with the packets that it has already.
func (t *tin) limit(f *flow, p *Packet, now shaper.Instant) {
	if l := f.limiter; l != nil && l.device == f.device && l.clock.Rate() == p.Limit && l.onward == p.Onward {
		return
	}
	to := t.limiterOf(p, f.device, now)
	if to == f.limiter {
		return
	}
	if f.parked {
		t.unparkAll(f.limiter, now)
	}
	t.classes.move(f, noClass) // a class would lend it other devices' turns
	t.recount(f, -1)
	f.limiter, f.finish = to, 0
	t.recount(f, 1)
}

// recount takes f's packets out of its buffer, or puts them in.
func (t *tin) recount(f *flow, sign int) {
	if f.head == nil {
		return
	}
	for p := f.head; p != nil; p = p.next {
		t.bufferOf(f).count(p, sign)
	}
	t.countQueue(f, sign)
}

// countQueue is called as f gets its first packet, or loses its last.
func (t *tin) countQueue(f *flow, sign int) {
	l := f.limiter
	if l == nil {
		return
	}
	l.queues += sign
	until := shaper.Never
	if l.queues == 0 {
		until = l.next()
	}
	t.limiters.slots.Hold(l.slot, until)
}

// crowded returns the queue that a new flow must share because its limited device has too many, or nil.
func (t *tin) crowded(p *Packet, hash classify.Hash, now shaper.Instant) *flow {
	if !p.isLimited() || t.packets < maxLimitedQueues {
		return nil
	}
	if l := t.limiterOf(p, t.mask.deviceOf(p), now); l != nil && l.queues >= maxLimitedQueues {
		return t.table.own.youngest(hash, func(f *flow) bool { return f.limiter == l && f.head != nil })
	}
	return nil
}

// holds reports whether a flow whose turn has come must be parked.
func (l *limiter) holds(now shaper.Instant) bool { return l.parked > 0 || l.next() > now }

// skipsPause reports whether only a pause would hold f, and nothing is gained by that. A game, a voice or an upload's acknowledgement is too light to add
// to the queue onward. A stream with nothing else of its device waiting would only wait here instead of there, unless Zhuge tells its sender of that wait.
func (f *flow) skipsPause() bool {
	if f.limiter.clock.Rate() != shaper.Unlimited {
		return false
	}
	conn, way := f.sender.conn, f.sender.way
	return f.head.isBare() || conn.Streams(way) && (!f.activity.watched || f.limiter.queues == 1 && !conn.Half[way].Treatment.Helped)
}

// park keeps a flow that has left the round robin with a turn.
func (t *tin) park(f *flow) {
	l := f.limiter
	lane := &l.lanes[t.index]
	start := max(lane.served, f.finish)
	f.finish = start + int64(float32(f.head.Wire)/atLeast(float32(t.ramp.weightOf(f)), minShare))
	// A sparse flow is ranked just before its packet's start, and so goes first unless it has had more than its share.
	rank := f.finish
	if f.turn.place == sparse {
		rank = start - 1
	}
	lane.flows.push(f, rank)
	f.parked = true
	l.parked++
	t.parked++
}

// unpark takes the first flow out of a lane. The caller gives it back to the round robin.
func (t *tin) unpark(l *limiter) *flow {
	lane := &l.lanes[t.index]
	first := lane.flows.pop()
	lane.served = max(lane.served, first.rank)
	first.item.parked = false
	l.parked--
	t.parked--
	return first.item
}

func (c *common) unparkAll(l *limiter, now shaper.Instant) {
	if l.parked == 0 {
		return
	}
	for _, t := range c.tins {
		for len(l.lanes[t.index].flows) > 0 {
			t.turns.resume(t.unpark(l), now)
		}
	}
	c.limiters.waiting.remove(l)
}

// nextLane picks among the tins in which a device has parked flows, as the link does among its own.
func (l *limiter) nextLane(now shaper.Instant) int {
	best := -1
	for i := range l.lanes {
		if lane := &l.lanes[i]; len(lane.flows) > 0 && (best < 0 || lane.threshold.outranks(&l.lanes[best].threshold, now)) {
			best = i
		}
	}
	return best
}

// due returns the limiter that has been due longest, or nil.
func (ls *limiters) due(now shaper.Instant) *limiter {
	if ls.next() > now {
		return nil
	}
	return ls.waiting[0].item
}

func (ls *limiters) next() shaper.Instant {
	if len(ls.waiting) == 0 {
		return shaper.Never
	}
	return shaper.Instant(ls.waiting[0].rank)
}

// served is called when the limiter that was due has had its turn.
func (ls *limiters) served(l *limiter) {
	if l.parked == 0 {
		ls.waiting.pop()
	} else {
		ls.waiting.replaceFirst(l, int64(l.next()))
	}
}

// linkOf returns the most that f can get: the link's rate, or its device's limit if that is lower.
func (c *common) linkOf(f *flow) shaper.Rate {
	if f.limiter != nil {
		return shaper.Slower(c.rate, f.limiter.rate())
	}
	return c.rate
}

// aqmOf returns the AQM for that rate, and how many bulk flows it is to leave room for on ingress. A limit is on what the device gets, so it has none.
func (t *tin) aqmOf(f *flow) (a *aqm, bulkFlows int) {
	if t.linkOf(f) != t.rate {
		return &f.limiter.lanes[t.index].aqm, 0
	}
	return &t.aqm, t.bulkFlows()
}

// bulkFlows counts those that compete for the link.
func (t *tin) bulkFlows() int { return max(t.hosts.flows-t.parked, 0) }

// bytesPerSecond is 0 for an unlimited rate.
func bytesPerSecond(r shaper.Rate) float64 { return float64(r.BytesIn(time.Second)) }
