package pacer

import (
	"cmp"
	"container/heap"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// A packet leaves once maxHeld later ones have been held. With maxHeldSize, that bounds the memory to 7 MB.
	maxHeld     = 4096
	maxHeldSize = 1536

	// So many waiting connections are more than pages have. They ask for more than the line can carry, and would only flood it once their time ran out.
	crowdFrom = 512

	// Devices, and the tins of each, are told apart by a hash, and two with the same share their turns.
	deviceSlots = 1024

	// patience is how long an acknowledgement gives way, if its device's requests wait. A server that hears nothing for 200 ms starts again.
	patience = 100 * time.Millisecond
)

// held is a packet that waits.
type held struct {
	packet *sched.Packet // nil once it has left
	ask    ask
	since  shaper.Instant
	flow   *flow
	next   *held // of the flow
}

// flowQueue is a flow's packets, and its place among the flows that wait.
type flowQueue struct {
	first, last *held
	turn        float64 // the lowest goes next
	place       int     // in the heap
	device      *deviceQueue
	acked       shaper.Bytes // by all of them
	requests    int
}

// deviceQueue counts what one device has waiting.
type deviceQueue struct{ flows, requests int }

func (q *flowQueue) count(a ask, sign int) {
	q.acked += shaper.Bytes(sign) * a.acked
	if a.kind != more {
		q.requests, q.device.requests = q.requests+sign, q.device.requests+sign
	}
}

// turns keeps the packets that wait, and shares the line as the scheduler does: among devices by their weights and tins, and
// then among each one's flows. It is self-clocked fair queueing, of the bytes that packets ask for.
type turns struct {
	ring       []held // in the order of arrival
	head, tail uint
	flows      byTurn
	served     float64 // the turn of the last to go
	devices    [deviceSlots]deviceQueue

	packets int
	bytes   shaper.Bytes
}

func newTurns() turns { return turns{ring: make([]held, maxHeld), flows: make(byTurn, 0, maxHeld)} }

func (t *turns) empty() bool   { return t.packets == 0 }
func (t *turns) full() bool    { return t.tail-t.head == maxHeld }
func (t *turns) oldest() *held { return &t.ring[t.head%maxHeld] }
func (t *turns) next() *flow   { return t.flows[0] }

func (t *turns) deviceOf(p *sched.Packet) *deviceQueue {
	return &t.devices[(p.Device+classify.Hash(p.Conn.Half[track.Download].Treatment.Tin))%deviceSlots]
}

// isCrowdedFor reports whether a crowd waits, of which a packet's device has its part already.
func (t *turns) isCrowdedFor(p *sched.Packet) bool {
	return len(t.flows) >= crowdFrom && t.deviceOf(p).requests > 0
}

// push must not be called when full. A flow's first packet must then be given a turn.
func (t *turns) push(f *flow, p *sched.Packet, a ask, now shaper.Instant) {
	h, q := &t.ring[t.tail%maxHeld], &f.queue
	*h = held{packet: p, ask: a, since: now, flow: f}
	t.tail, t.packets, t.bytes = t.tail+1, t.packets+1, t.bytes+shaper.Bytes(len(p.Data))
	if q.first == nil {
		q.first, q.device = h, t.deviceOf(p)
		q.device.flows++
		heap.Push(&t.flows, f)
	} else {
		q.last.next = h
	}
	q.last = h
	q.count(a, 1)
}

// giveTurn places a flow by what its first packet asks for.
func (t *turns) giveTurn(f *flow, cost shaper.Bytes, rate shaper.Rate) {
	q := &f.queue
	q.turn = t.served + float64(cost)*float64(q.device.flows)/float64(q.first.packet.Weight*cmp.Or(q.first.packet.Conn.Favour, 1))
	if q.device.requests > 0 && f.givesWay() {
		q.turn = max(q.turn, t.served+float64(rate.BytesIn(patience)))
	}
	heap.Fix(&t.flows, q.place)
}

// pop removes a flow's first packet.
func (t *turns) pop(f *flow) {
	q := &f.queue
	h := q.first
	t.packets, t.bytes = t.packets-1, t.bytes-shaper.Bytes(len(h.packet.Data))
	q.count(h.ask, -1)
	if f == t.next() {
		t.served = q.turn
	}
	q.first, h.packet = h.next, nil
	if q.first == nil {
		q.device.flows--
		heap.Remove(&t.flows, q.place)
	}
	for t.head != t.tail && t.oldest().packet == nil {
		t.head++
	}
}

// byTurn is a heap.
type byTurn []*flow

func (b byTurn) Len() int           { return len(b) }
func (b byTurn) Less(i, j int) bool { return b[i].queue.turn < b[j].queue.turn }

func (b byTurn) Swap(i, j int) {
	b[i], b[j] = b[j], b[i]
	b[i].queue.place, b[j].queue.place = i, j
}

func (b *byTurn) Push(x any) {
	f := x.(*flow)
	f.queue.place, *b = len(*b), append(*b, f)
}

func (b *byTurn) Pop() any {
	*b = (*b)[:len(*b)-1]
	return nil
}
