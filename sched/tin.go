package sched

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// tin is the flows of one priority.
type tin struct {
	classify.Tin
	s     *Scheduler
	clock shaper.Clock // runs at the threshold
	turn  float64      // bytes served over threshold, for an unlimited link

	table   classify.Table
	flows   []flow
	packets int
	bytes   shaper.Bytes

	sparse    list
	ring      ring
	quantum   float32
	bulk      int          // flows in that place
	allowance shaper.Bytes // what unknown flows may still send out of turn
	hosts     [2]hostTable

	watched   []*flow // the young and the old
	reviewed  shaper.Instant
	ramp      ramp
	disturbed shaper.Instant // when established flows last had reason to slow down
	guarded   []*flow
	classes   classes

	aqm   aqmLimits
	stats TinStats
}

func newTin(s *Scheduler, layout classify.Tin) *tin {
	t := &tin{
		Tin: layout, s: s, table: classify.NewTable(queuesPerTin), flows: make([]flow, queuesPerTin),
		watched: make([]*flow, 0, queuesPerTin), guarded: make([]*flow, 0, maxGuarded),
	}
	for end, used := range s.mask.fair {
		if used != 0 {
			t.hosts[end] = newHostTable()
		}
	}
	return t
}

func (t *tin) setRate(link shaper.Rate) {
	rate := link.Times(t.Threshold)
	t.clock.SetRate(rate)
	t.aqm = newAQMLimits(&t.s.cfg, rate)
	t.quantum = float32(mtu)
	if rate != shaper.Unlimited {
		t.quantum = float32(min(max(rate.BytesIn(time.Second)/4096, 300), mtu))
	}
}

func (t *tin) enqueue(p *Packet, now shaper.Instant) {
	if t.packets == 0 {
		t.allowance = maxAllowance
		t.settle(now)
	}
	t.reviewIfDue(now)
	f := t.flowOf(p, now)
	if f.owed > 0 && p.Promised != 0 && t.s.random.Uint64()%owedSpread == 0 {
		f.owed--
		t.discard(p, DropCoDel)
		return
	}
	p.queued = now
	f.push(p)
	t.account(p, 1)
	if t.s.cfg.ramps() {
		t.observe(f, p, now)
	}
	f.seen = now
	if f.head == p {
		t.classes.refile(f)
	}
	switch f.place {
	case idle:
		t.wake(f, now)
	case resting:
		t.count(f)
	case sparse, bulk:
	}
	if t.s.cfg.AckFilter != AckFilterOff && p.Info.IsTCP() && f.head != p {
		if prev, ok := redundantAck(f, t.s.cfg.AckFilter); ok {
			t.discard(t.remove(f, prev), DropAck)
		}
	}
}

// flowOf finds p's queue, or gives it one.
func (t *tin) flowOf(p *Packet, now shaper.Instant) *flow {
	m := &t.s.mask
	hash := m.queueOf(p)
	slot, known := t.table.Find(hash)
	if !known {
		var free bool
		if slot, free = t.table.Claim(hash, now); !free {
			t.stats.Collisions++
			return t.youngest(t.table.Set(hash))
		}
		f := &t.flows[slot]
		t.forget(f)
		*f = flow{}
		f.slot, f.born, f.seen, f.key = int16(slot), now, now, p.Info.Key
	}
	f := &t.flows[slot]
	f.device, f.owner = p.Weight, p.Owner
	f.closed = p.Info.IsTCP() && header.TCP(p.Data[p.Info.Transport:]).Flags().Intersects(header.TCPFlagFin|header.TCPFlagRst)
	// The host changes when a lookup behind NAT comes back.
	if ids := [2]classify.Hash{p.Src & m.fair[src], p.Dst & m.fair[dst]}; ids != f.hostIDs {
		if f.hostIDs = ids; f.place == bulk {
			t.uncount(f)
			t.count(f)
		}
	}
	return f
}

// youngest picks the queue that a flow must share when its set is full. During a flood that
// is one of the flood's own, not an established flow's.
func (t *tin) youngest(set int) *flow {
	best := &t.flows[set]
	for i := set + 1; i < set+classify.Ways; i++ {
		if t.flows[i].born > best.born {
			best = &t.flows[i]
		}
	}
	return best
}

// dequeue returns the tin's next packet. The tin must not be empty.
func (t *tin) dequeue(now shaper.Instant) *Packet {
	t.reviewIfDue(now)
	f := t.overdue(now)
	var payer *flow // whose turn this uses up; nobody's if the guard gave it
	if f == nil {
		payer = t.nextTurn(now)
		f = t.classes.oldestBeside(payer)
	}
	p := t.remove(f, nil)
	for {
		cause, drop := t.judge(f, p, now)
		if !drop {
			break
		}
		// On ingress a dropped packet has used the line, so it uses the flow's share too.
		if t.s.cfg.Ingress && payer != nil {
			payer.deficit -= float32(p.Wire)
		}
		t.discard(p, cause)
		p = t.remove(f, nil)
	}
	if payer != nil {
		payer.deficit -= float32(p.Wire)
		if payer != f {
			payer.member.borrowed -= p.Wire
			f.member.borrowed += p.Wire
		}
	} else {
		t.stats.GuardedPackets++
	}
	t.departed(f, p, now)
	return p
}

// departed does the bookkeeping for a packet that is leaving f.
func (t *tin) departed(f *flow, p *Packet, now shaper.Instant) {
	if f.head == nil {
		f.cobalt.emptied(&t.aqm, now)
		f.standing.emptied = now
		if f.closed && f.age == young {
			t.forget(f)
		}
	}
	delay := now.Sub(p.queued)
	f.sent += p.Wire
	f.standing.worst = max(f.standing.worst, delay)
	t.allowance = min(t.allowance+p.Wire/4, maxAllowance)
	t.stats.record(p, delay)
}

// remove takes the packet behind prev, or the first, out of f.
func (t *tin) remove(f *flow, prev *Packet) *Packet {
	p := f.unlink(prev)
	t.account(p, -1)
	if prev == nil {
		t.classes.refile(f)
	}
	return p
}

func (t *tin) account(p *Packet, sign int) {
	t.packets += sign
	t.bytes += shaper.Bytes(sign) * p.Wire
	t.s.packets += sign
	t.s.memory += shaper.Bytes(sign) * p.memory()
}

func (t *tin) discard(p *Packet, cause Cause) {
	t.stats.Drops[cause]++
	t.s.drop(p, cause)
}
