package sched

import (
	"math/rand/v2"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// tin is the flows of one priority. It takes each packet past the mechanisms, in order.
type tin struct {
	classify.Tin
	*common
	index     int
	usual     bool // it is for best effort
	yields    bool // it is for what matters less
	threshold threshold
	served    float64 // bytes over threshold, for an unlimited link

	packets  int
	bytes    shaper.Bytes
	parked   int // flows
	reviewed shaper.Instant
	stats    TinStats

	table    flowTable
	records  []track.Conn // by slot, once a queue has needed one of its own
	watched  watchlist
	ramp     ramp
	hosts    hosts
	turns    turns
	reserves reserves
	classes  classes
	aqm      aqm
}

// common is what a scheduler's tins share.
type common struct {
	cfg    Config
	mask   mask
	drop   func(*Packet, Cause)
	random *rand.PCG
	tins   []*tin
	rate   shaper.Rate

	queued   int    // packets
	prompt   int    // of those
	shared   buffer // of the devices without a limit
	limiters limiters
	house    house

	lastSparse, lastStream, lastL4S shaper.Instant
}

func newTin(c *common, layout classify.Tin) *tin {
	t := &tin{Tin: layout, common: c, index: len(c.tins), table: newFlowTable(c.cfg.ramps()), watched: make(watchlist, 0, queuesPerTin)}
	const lowerEffort, background = 1, 8 // DSCPs
	of, index := c.cfg.DiffServ.Tins().Of, uint8(t.index)
	t.usual = index == of[0]
	t.yields = !t.usual && (index == of[lowerEffort] || index == of[background])
	t.ramp = ramp{doubling: c.cfg.Doubling}
	t.hosts = newHosts(&c.mask, &t.ramp)
	t.turns = turns{table: &t.table, hosts: &t.hosts, rations: c.cfg.ramps()}
	t.reserves = reserves{cfg: &c.cfg, random: c.random, linkOf: c.linkOf, stats: &t.stats, devices: make([]reserve, 0, maxReserves)}
	t.classes = classes{enabled: c.cfg.Kind == Classes, rtt: c.cfg.RTT}
	t.aqm = aqm{cfg: &c.cfg, random: c.random}
	return t
}

func (t *tin) setRate(link shaper.Rate) {
	rate := link.Times(t.Threshold)
	t.threshold.SetRate(rate)
	t.aqm.setRate(rate, link)
	t.turns.setRate(rate)
}

// hasTurns reports whether the tin may have a packet that is not parked.
func (t *tin) hasTurns() bool { return t.packets > 0 && !t.turns.empty() }

// enqueue returns the buffer that p has joined, or nil if it was dropped.
func (t *tin) enqueue(p *Packet, now shaper.Instant) *buffer {
	if t.packets == 0 {
		t.turns.restart(now)
	}
	t.reviewIfDue(now)
	if p.Conn == nil {
		p.inspect()
	}
	f := t.flowOf(p, now)
	b := t.bufferOf(f)
	aqm, _ := t.aqmOf(f)
	if cause, refused := aqm.refuses(f, p, b, now); refused {
		t.discard(f, p, cause)
		return nil
	}
	if f.limiter != nil && b.packets == 0 {
		f.limiter.clock.Resume(now)
	}
	p.queued, p.prompt = now, f.isStream() || f.nqb
	f.push(p)
	t.account(b, p, 1)
	gap := now.Sub(f.seen)
	f.seen = now
	if t.cfg.ramps() {
		heavy := f.activity.exceedsLight(p.Wire, gap, now)
		if !f.activity.watched && (heavy || t.isHeldBack(f, p)) {
			t.watch(f, now)
		}
		if f.activity.watched {
			f.pace.arrived += p.Wire
		}
	}
	if f.head == p {
		t.countQueue(f, 1)
		t.classes.refile(f)
	}
	t.turns.arrived(f, p.Wire)
	if t.cfg.AckFilter != AckFilterOff && p.Info.IsTCP() && f.head != p {
		if prev, ok := redundantAck(&f.queue, t.cfg.AckFilter); ok {
			t.discard(f, t.remove(f, prev), DropAck)
		}
	}
	return b
}

// isHeldBack reports whether a light flow cannot count on going first with p, and so needs a weight or a reserve.
// On a slow and crowded line, even a light game needs more than a flow's share.
func (t *tin) isHeldBack(f *flow, p *Packet) bool {
	return (f.head != p && f.sender.conn.Streams(f.sender.way) || t.turns.overRation(f)) && !t.turns.favours(f, p.Wire)
}

// flowOf finds p's queue, or gives it one.
func (t *tin) flowOf(p *Packet, now shaper.Instant) *flow {
	hash := t.mask.queueOf(p)
	f := t.table.own.find(hash)
	if f == nil {
		if shared := t.crowded(p, hash, now); shared != nil {
			t.stats.Collisions++
			return shared
		}
		f = t.start(&t.table.own, p, hash, now)
	}
	if f == nil {
		t.stats.Collisions++
		device, tcp := t.mask.deviceOf(p), p.Body.Protocol == classify.TCP
		if shared := t.table.own.youngest(hash, func(f *flow) bool { return f.device == device && f.tcp == tcp }); shared != nil {
			return shared
		}
		spills, name := &t.table.spills, device|1<<63
		if tcp {
			name ^= spillOfTCP
		}
		if f = spills.find(name); f == nil {
			f = t.start(spills, p, name, now)
		}
		if f == nil {
			return spills.youngest(name, func(*flow) bool { return true })
		}
	}
	t.adopt(f, p, now)
	t.follow(f, p, now)
	f.owner, f.closed = p.Owner, p.Body.Flags.Intersects(header.TCPFlagFin|header.TCPFlagRst)
	f.tcp, f.l4s, f.nqb = p.Body.Protocol == classify.TCP, p.Info.L4S(), p.Info.NQB()
	return f
}

// start gives p's flow a new queue, or returns nil if its set is full.
func (t *tin) start(in *queues, p *Packet, hash classify.Hash, now shaper.Instant) *flow {
	f := in.claim(hash, now)
	if f == nil {
		return nil
	}
	t.forget(f)
	slot := f.slot
	*f = flow{} // and no literal, which would be built apart and copied
	f.slot, f.born, f.seen = slot, now, now
	if f.key = p.Info.Key; p.Body.Protocol != p.Info.Protocol { // only a tunnel needs this copy, which is 5% of BenchmarkPacket
		f.key = p.Info.FlowKey(p.Data)
	}
	return f
}

// adopt gives f the hosts, weight and limit of its packet p.
func (t *tin) adopt(f *flow, p *Packet, now shaper.Instant) {
	if from, to := t.mask.hostsOf(p); from != f.tenancy.ids[src] || to != f.tenancy.ids[dst] {
		t.hosts.rehouse(f, from, to, f.turn.place == bulk)
	}
	f.device, f.tenancy.factor = t.mask.deviceOf(p), p.Weight
	if p.isLimited() || f.limiter != nil {
		t.limit(f, p, now)
	}
}

// dequeue returns the packet that goes on the payer's turn.
func (t *tin) dequeue(payer *flow, now shaper.Instant) *Packet {
	if stream := t.reserves.taker(payer); stream != nil {
		p, used := t.serve(stream, now)
		t.turns.charge(payer, stream.pay(used))
		return p
	}
	f := t.classes.oldestBeside(payer)
	p, used := t.serve(f, now)
	t.turns.charge(payer, used+t.house.repay(payer, used))
	t.classes.lent(payer, f, p.Wire)
	return p
}

// serve takes f's first packet that AQM lets through, and says how much of the line that has used.
func (t *tin) serve(f *flow, now shaper.Instant) (p *Packet, used shaper.Bytes) {
	aqm, bulkFlows := t.aqmOf(f)
	p = t.remove(f, nil)
	v := aqm.judge(f, p, bulkFlows, now)
	for v.drops() {
		if t.cfg.Ingress {
			used += p.Wire // it has crossed the line already
		}
		t.overran(f, f.sender.trusted, now)
		t.discard(f, p, v.cause())
		p = t.remove(f, nil)
		v = aqm.judge(f, p, bulkFlows, now)
	}
	if v == marked {
		t.stats.Marks++
	}
	used += p.Wire
	f.sent += p.Wire
	t.turns.sent(p.Wire)
	t.reserves.charge(f, used)
	t.house.charge(f, used)
	t.stats.record(p, now.Sub(p.queued))
	t.noteFate(f, p, now.Sub(p.queued), now)
	if f.head == nil {
		aqm.queueEmptied(f, now)
		f.sender.conn.Emptied(f.sender.way)
		if f.closed && f.weight.young {
			t.forget(f)
		}
	}
	return p, used
}

// remove takes the packet behind prev, or the first, out of f.
func (t *tin) remove(f *flow, prev *Packet) *Packet {
	p := f.unlink(prev)
	t.account(t.bufferOf(f), p, -1)
	if f.head == nil {
		t.countQueue(f, -1)
	}
	if prev == nil {
		t.classes.refile(f)
	}
	return p
}

func (t *tin) account(b *buffer, p *Packet, sign int) {
	t.packets += sign
	t.bytes += shaper.Bytes(sign) * p.Wire
	t.queued += sign
	b.count(p, sign)
	if p.prompt {
		t.prompt += sign
	}
}

func (t *tin) discard(f *flow, p *Packet, cause Cause) {
	t.stats.Drops[cause]++
	if p.Info.NQB() {
		t.stats.NQBDrops++
	}
	if cause != DropAck {
		conn, way := f.senderOf(p)
		conn.Tally[way].Dropped++
	}
	t.drop(p, cause)
}
