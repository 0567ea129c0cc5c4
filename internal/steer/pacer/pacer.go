// Package pacer keeps the ISP's download queue short. That queue lies ahead of the gateway, so the only
// lever is earlier still: the upload packets that ask for data, which are requests and acknowledgements.
//
// Each is charged, as it leaves, for the bytes that it should bring, to a clock that runs at about the
// download's rate. While that clock is too far ahead they wait, each flow's in order, and take turns.
// Charges are guesses, so the loop is closed: time in which the line idles while packets wait is given back.
//
//	reader.go   says what each of a flow's packets asks for, with quic.go
//	flow.go     foretells what that will bring, with gain.go for acknowledgements and answers.go for requests
//	budget.go   is the clock
//	turns.go    keeps the packets that wait, and picks the next
//
// A crowd that asks for more than the line can carry has some of its requests refused, which costs the download nothing.
//
// It changes no packet and does no I/O. Whatever it cannot follow, it lets pass.
package pacer

import (
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// MaxHold is the longest that a packet waits.
	MaxHold = 2 * time.Second

	// keepFor is how long a flow is sure of being followed after a packet.
	keepFor = 5 * time.Second
)

// Pacer sees both directions' packets, after their connections' records have.
type Pacer struct {
	due   shaper.Instant
	flows *track.Notes[flow]
	download
	holding shaper.Instant // since when some packet has been waiting
	turns   turns
	ready   []*sched.Packet // no longer held, and not yet handed back

	held    uint64
	waited  time.Duration
	longest peak
}

// New makes a Pacer that holds nothing until it has a rate.
func New() *Pacer {
	return &Pacer{due: shaper.Never, flows: track.NewNotes[flow](track.MaxConns, keepFor), turns: newTurns()}
}

// SetRate gives the download's rate. At Unlimited nothing is held.
func (p *Pacer) SetRate(rate shaper.Rate, now shaper.Instant) {
	p.budget.setRate(rate, now)
	p.reschedule(now)
}

// Arrived is called with every download packet as it comes from the ISP. It reports whether to mark or drop it, so that its sender slows down.
func (p *Pacer) Arrived(packet *sched.Packet, now shaper.Instant) (signals bool) {
	idle := p.budget.arrived(packet.Wire, now)
	// What has been let go takes a round trip to come, and the estimates another to learn from it.
	// The lull after an answer that was larger than its charge is no sign of charging too much either.
	if !p.turns.empty() && now.Sub(max(p.holding, p.answers.exceeded)) > 2*p.turns.next().trip.Least {
		p.budget.refund(idle)
	}
	c := packet.Conn
	if c == nil {
		return false
	}
	f := p.flows.Of(c)
	if c.Role.MindsDelay() || f == nil && len(packet.Data) < track.LeastFull && !isDNS(c) {
		p.budget.minded = now
	}
	switch {
	case f != nil && f.isTimed():
		wasSending := f.sending
		f.arrived(packet, &p.download, now)
		if wasSending != f.sending {
			p.advance(f, now)
		}
		signals = f.needsSignal(now)
	case !c.Yields(): // or else it must be met in the scheduler, where drops slow it down
		p.budget.stranger(packet.Wire, now)
	}
	p.reschedule(now)
	return signals
}

// Fate is what becomes of an upload packet.
type Fate uint8

// The fates.
const (
	Passes  Fate = iota // behind whatever Release returns now
	Held                // until Release returns it
	Refused             // so the caller drops it, and its sender asks again later
)

// Hold is called with every upload packet. An urgent one always passes.
func (p *Pacer) Hold(packet *sched.Packet, urgent bool, now shaper.Instant) Fate {
	f := p.flowOf(packet, now)
	if f == nil {
		return Passes
	}
	defer p.reschedule(now)
	unread := f.reader
	a := f.read(packet)
	urgent = urgent || len(packet.Data) > maxHeldSize || f.hurries(packet)
	if urgent {
		p.flush(f, now)
	}
	allowed := p.turns.empty() && p.budget.allows(now) <= now || a.kind != more && p.budget.lone <= now
	if f.queue.first == nil && (urgent || allowed || f.cost(a, &p.download, now) == 0) {
		f.sent(a, &p.download, now)
		return Passes
	}
	if a.kind != more && f.queue.first == nil && p.turns.isCrowdedFor(packet) {
		f.reader, p.budget.crowdedUntil = unread, now.Add(crowdedFor)
		return Refused
	}
	if p.turns.empty() {
		p.holding = now
	}
	if p.turns.full() {
		p.serve(p.turns.oldest().flow, now)
	}
	p.turns.push(f, packet, a, now)
	if f.queue.first == f.queue.last {
		p.advance(f, now)
	}
	return Held
}

// flowOf finds an upload packet's flow, and starts one for TCP or QUIC.
func (p *Pacer) flowOf(packet *sched.Packet, now shaper.Instant) *flow {
	if f := p.flows.Of(packet.Conn); f != nil || packet.Conn == nil || !followed(packet) {
		return f
	}
	f := p.flows.Open(packet.Conn, now)
	if f != nil {
		f.trip, f.gain = &packet.Conn.WAN, newGain()
	}
	return f
}

// letGo releases a flow's first packet.
func (p *Pacer) letGo(f *flow, now shaper.Instant) {
	h := *f.queue.first
	f.sent(h.ask, &p.download, now)
	p.turns.pop(f)
	p.ready = append(p.ready, h.packet)
	if wait := now.Sub(h.since); wait > 0 {
		p.held, p.waited = p.held+1, p.waited+wait
		p.longest.add(wait, now)
	}
}

// flush releases all of a flow's packets. If its server seems to have finished, it has: the client is closing, or asks for a repair.
func (p *Pacer) flush(f *flow, now shaper.Instant) {
	f.queue.requests++
	for f.queue.first != nil {
		p.letGo(f, now)
	}
	f.queue.requests--
}

// advance releases a flow's first packets for as long as they ask for nothing, and gives the next its turn.
func (p *Pacer) advance(f *flow, now shaper.Instant) {
	for f.queue.first != nil {
		if cost := f.cost(f.queue.first.ask, &p.download, now); cost > 0 {
			p.turns.giveTurn(f, cost, p.budget.rate)
			return
		}
		p.letGo(f, now)
	}
}

func (p *Pacer) serve(f *flow, now shaper.Instant) {
	p.letGo(f, now)
	p.advance(f, now)
}

// next returns when the next packet is to go. One that has waited for too long takes along those whose turn
// is before its own: otherwise a device with many flows would get the line by their number.
func (p *Pacer) next(now shaper.Instant) shaper.Instant {
	return min(p.budget.allows(now), p.turns.oldest().since.Add(MaxHold))
}

func (p *Pacer) reschedule(now shaper.Instant) {
	switch {
	case len(p.ready) > 0:
		p.due = now
	case p.turns.empty():
		p.due = shaper.Never
	default:
		p.due = p.next(now)
	}
}

// Due returns when to call Release.
func (p *Pacer) Due() shaper.Instant { return p.due }

// Release appends the packets whose time comes by now plus early.
func (p *Pacer) Release(to []*sched.Packet, now shaper.Instant, early time.Duration) []*sched.Packet {
	if p.Due() > now.Add(early) {
		return to
	}
	return p.releaseUntil(to, now, now.Add(early))
}

// Flush appends every packet that is held.
func (p *Pacer) Flush(to []*sched.Packet, now shaper.Instant) []*sched.Packet {
	return p.releaseUntil(to, now, shaper.Never)
}

func (p *Pacer) releaseUntil(to []*sched.Packet, now, until shaper.Instant) []*sched.Packet {
	for !p.turns.empty() && p.next(now) <= until {
		p.serve(p.turns.next(), now)
	}
	to = append(to, p.ready...)
	clear(p.ready)
	p.ready = p.ready[:0]
	p.reschedule(now)
	return to
}

// Status describes what is held, and what has been.
func (p *Pacer) Status(now shaper.Instant) *status.Pacing {
	return &status.Pacing{
		WaitingPackets: p.turns.packets, WaitingBytes: int64(p.turns.bytes),
		HeldPackets: p.held, HeldSeconds: p.waited.Seconds(), LongestHoldMS: status.Millis(p.longest.at(now)),
	}
}
