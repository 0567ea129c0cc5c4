package pacer

import (
	"cmp"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// A packet leaves once maxHeld later ones have been held. With maxHeldSize, that bounds the memory to 7 MB.
	maxHeld     = 4096
	maxHeldSize = 1536

	// Devices beyond maxDevices share the turns of the last.
	maxDevices = 64

	// patience is how long a flow's acknowledgements give way to others. A server that hears nothing for 200 ms starts again.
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

// flowQueue is a flow's packets, and its place in its device's line.
type flowQueue struct {
	first, last *held
	acked       shaper.Bytes // by all of them
	requests    int
	device      *device
	line        *line
	joined      shaper.Instant
	ahead       *flow
	behind      *flow
}

// line is flows in the order of their turns.
type line struct{ first, last *flow }

func (l *line) join(f *flow, now shaper.Instant) {
	f.queue.line, f.queue.joined, f.queue.ahead, f.queue.behind = l, now, l.last, nil
	if l.last == nil {
		l.first = f
	} else {
		l.last.queue.behind = f
	}
	l.last = f
}

func (l *line) leave(f *flow) {
	ahead, behind := f.queue.ahead, f.queue.behind
	if ahead == nil {
		l.first = behind
	} else {
		ahead.queue.behind = behind
	}
	if behind == nil {
		l.last = ahead
	} else {
		behind.queue.ahead = ahead
	}
}

// device is a host on the LAN that has packets waiting, or has had more than its share.
type device struct {
	id             classify.Hash
	weight, served float64 // bytes over weight

	// Its flows, in the order of priority.
	requests  line
	acks      line
	leftovers line // acknowledgements to a server that seems to have finished
}

func (d *device) waits() bool {
	return d.requests.first != nil || d.acks.first != nil || d.leftovers.first != nil
}

func (d *device) enter(f *flow, now shaper.Instant) {
	switch {
	case f.sending:
		d.acks.join(f, now)
	case f.queue.first.ask.kind.isRequest():
		d.requests.join(f, now)
	default:
		d.leftovers.join(f, now)
	}
}

// turns keeps the packets that wait. The device that has been served least goes next. Its flows
// send one packet each in turn, those with a request first.
type turns struct {
	ring       []held // in the order of arrival
	head, tail uint
	devices    []*device
	spare      []*device
	served     float64 // where a device that begins to wait starts from

	packets int
	bytes   shaper.Bytes
}

func newTurns() turns {
	t := turns{ring: make([]held, maxHeld), devices: make([]*device, 0, maxDevices)}
	for range maxDevices {
		t.spare = append(t.spare, &device{})
	}
	return t
}

func (t *turns) empty() bool   { return t.packets == 0 }
func (t *turns) full() bool    { return t.tail-t.head == maxHeld }
func (t *turns) oldest() *held { return &t.ring[t.head%maxHeld] }

// push must not be called when full.
func (t *turns) push(f *flow, p *sched.Packet, a ask, now shaper.Instant) {
	h, q := &t.ring[t.tail%maxHeld], &f.queue
	*h = held{packet: p, ask: a, since: now, flow: f}
	t.tail, t.packets, t.bytes = t.tail+1, t.packets+1, t.bytes+shaper.Bytes(len(p.Data))
	if q.acked += a.acked; a.kind.isRequest() {
		q.requests++
	}
	if q.first != nil {
		q.last.next, q.last = h, h
		return
	}
	q.first, q.last, q.device = h, h, t.deviceOf(p)
	q.device.enter(f, now)
}

func (t *turns) deviceOf(p *sched.Packet) *device {
	// One that is not waiting is kept only for as long as it is ahead of the others.
	t.devices = slices.DeleteFunc(t.devices, func(d *device) bool {
		done := !d.waits() && (d.served <= t.served || t.packets == 1)
		if done {
			t.spare = append(t.spare, d)
		}
		return done
	})
	at := slices.IndexFunc(t.devices, func(d *device) bool { return d.id == p.Device })
	switch {
	case at >= 0:
		return t.devices[at]
	case len(t.spare) == 0:
		return t.devices[len(t.devices)-1]
	}
	d := t.spare[len(t.spare)-1]
	*d = device{id: p.Device, weight: float64(p.Weight), served: t.served}
	t.devices, t.spare = append(t.devices, d), t.spare[:len(t.spare)-1]
	return d
}

// next returns the flow whose turn it is. It must not be called when empty.
func (t *turns) next(now shaper.Instant) *flow {
	least := t.least()
	for _, f := range [...]*flow{least.acks.first, least.leftovers.first} {
		if f != nil && now.Sub(f.queue.joined) > patience {
			return f
		}
	}
	return cmp.Or(least.requests.first, least.acks.first, least.leftovers.first)
}

// pop removes a flow's first packet, which has cost its device so much.
func (t *turns) pop(f *flow, cost shaper.Bytes, now shaper.Instant) {
	q := &f.queue
	h, d := q.first, q.device
	t.packets, t.bytes = t.packets-1, t.bytes-shaper.Bytes(len(h.packet.Data))
	t.served = t.least().served
	d.served += float64(cost) / d.weight
	if q.acked -= h.ask.acked; h.ask.kind.isRequest() {
		q.requests--
	}
	q.line.leave(f)
	if q.first, h.packet = h.next, nil; q.first != nil {
		d.enter(f, now)
	}
	for t.head != t.tail && t.oldest().packet == nil {
		t.head++
	}
}

// least returns the waiting device that has been served least, and the newest among equals.
func (t *turns) least() (least *device) {
	for _, d := range t.devices {
		if d.waits() && (least == nil || d.served <= least.served) {
			least = d
		}
	}
	return least
}
