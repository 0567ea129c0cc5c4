// Package engine is the gateway without its I/O: both directions, from a packet's arrival to its departure.
// The gateway, the lab and replay all drive it, each with a clock of its own.
//
//	Offer  parse > its connection's record (conns.go) > the upload's gate (gate.go) > the scheduler
//	Take   the scheduler > the line's clock (side.go), in batches (batch.go) > the device's own hop (wifi.go)
//	Tick   measure the line, and move the rates that are on auto (line.go)
//	Apply  change the settings, and Keep the household's orders (apply.go)
//	Snapshot (snapshot.go)
package engine

import (
	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/domain"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/line/search"
	"confucius-gw/internal/line/wifi"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/policy"
	"confucius-gw/internal/steer/pacer"
	"confucius-gw/internal/steer/zhuge"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Options connects an engine to its surroundings. None is required.
type Options struct {
	Seed   uint64        // should be random for live traffic
	Lookup *track.Lookup // without it, a connection's own address is its host

	// These must not keep the packet.
	Dropped  func(*sched.Packet)
	Released func(*sched.Packet) // sees each that the gate has held, as it joins the upload's queue
}

// Engine shapes one line. It is not safe for concurrent use.
type Engine struct {
	Options
	hasher    classify.Hasher
	config    conf.Config
	household policy.Household
	policy    *policy.Policy // of those two
	pacing    bool           // as the policy says

	conns   track.Conns
	devices track.Devices
	spare   track.Conn // says how to treat a packet whose connection finds no room

	inner classify.Info // scratch, for the packet inside a tunnel
	sides [2]side
	gate  gate

	pacer      *pacer.Pacer
	zhuge      *zhuge.Helper
	wifi       *wifi.Follower // nil unless the config follows Wi-Fi
	domains    *domain.Reader // nil unless a rule has some
	question   Question
	line       *search.Line
	handshakes handshakes
	calls      gauge.Calls
	period     period
	multicast  multicast
	nearby     nearby
}

// New makes an engine. On auto it starts at the config's highest rate.
func New(cfg conf.Config, opts Options) *Engine {
	e := &Engine{
		Options: opts, hasher: classify.NewHasher(opts.Seed), conns: track.NewConns(), devices: track.NewDevices(),
		pacer: pacer.New(), zhuge: zhuge.New(), line: search.New(), handshakes: newHandshakes(), calls: gauge.NewCalls(),
	}
	e.Apply(cfg, false, 0)
	return e
}

// Offer copies a packet in. One that cannot be parsed is queued all the same.
func (e *Engine) Offer(d track.Direction, in *frame.Packet, now shaper.Instant) {
	s := &e.sides[d]
	p := s.pool.Get(in.Data)
	p.Envelope, p.Verified = in.Envelope, in.Verified
	s.offered += shaper.Bytes(len(in.Data))
	t, answers := e.admit(d, p, now)
	if d == track.Upload && e.line.Meter.IsStray(p) {
		e.Free(p)
		return
	}
	if d == track.Upload {
		e.fromDevice(p, now)
	}
	if e.isPaused(p.Conn) {
		s.paused++
		e.Free(p)
		return
	}
	if d == track.Upload {
		e.enterGate(p, t.Helped, now)
		return
	}
	e.line.Meter.Taps[d].Observe(p, answers, now)
	if e.pacing && e.pacer.Arrived(p, now) && !p.Info.MarkCE(p.Data) {
		s.now = now
		e.discard(p, sched.DropCoDel)
		return
	}
	if t.Helped {
		e.zhuge.Foretell(p, s.ahead(p, e.stationOf(p.Conn).Wait(now)), now)
	}
	s.put(p, now)
}

// admit parses a packet, shows it to its connection's record and labels it. It also reports whether the packet answers a greeting.
func (e *Engine) admit(d track.Direction, p *sched.Packet, now shaper.Instant) (t *track.Treatment, answers bool) {
	if p.Info.Parse(p.Data) {
		p.Data = p.Data[:p.Info.Length] // a short frame arrives padded
	}
	key := p.Body.Parse(&p.Info, p.Data, &e.inner)
	if d == track.Upload {
		reversed := key.Reverse()
		key = &reversed
	}
	p.Way, p.Arrived, p.Flow = d, now, e.hasher.Flow(key)
	p.Wire = e.sides[d].settings.Link.WireSize(shaper.Bytes(len(p.Data)))
	c := e.conns.Enter(p.Flow, key, now)
	if c == nil {
		return e.label(p), false
	}
	p.Conn = c
	if e.Lookup != nil && (now >= c.AskAt || len(e.Lookup.Answers) > 0) {
		e.lookUp(c, now)
	}
	answers = c.Arrived(d, &p.Body, p.Data, now)
	if e.domains != nil && e.domains.Arrived(p, now) {
		c.Settled = false
	}
	if c.Role.IsLive() && !e.isPaused(c) {
		e.calls.Heard(c, now)
	}
	return e.label(p), answers
}

// Take returns a packet whose time has come, or nil. The caller sends it, then calls Free.
func (e *Engine) Take(d track.Direction, now shaper.Instant) *sched.Packet {
	if d == track.Upload && e.gateDue() <= now.Add(Batch) {
		e.openGate(now)
	}
	s := &e.sides[d]
	p := s.take(now)
	if p == nil {
		return nil
	}
	if s.settings.Wash && p.Info.Version != 0 {
		p.Info.Wash(p.Data)
	}
	if d == track.Upload {
		greets := p.Conn != nil && p.Conn.Departed(&p.Body, p.Data, now)
		e.line.Meter.Taps[d].Observe(p, greets, now)
	} else {
		e.toDevice(p, now)
	}
	e.handshakes.left(p, now)
	e.nearby.left(p, now)
	s.sentPackets++
	s.sent += shaper.Bytes(len(p.Data))
	s.sentWire += p.Wire
	if device := e.devices.Of(p.Conn); device != nil {
		device.Total[d].Sent(shaper.Bytes(len(p.Data)), now.Sub(p.Arrived))
	}
	return p
}

// Free takes back a packet from Take or Drain.
func (e *Engine) Free(p *sched.Packet) {
	if p.Conn != nil {
		p.Conn.Leave()
	}
	e.sides[p.Way].pool.Put(p)
}

// Due returns when to call Take again, unless a packet is offered first, in either direction.
func (e *Engine) Due(d track.Direction) shaper.Instant {
	if d == track.Upload {
		return min(e.sides[d].due(), e.gateDue())
	}
	return e.sides[d].due()
}

// Drain hands over every packet that is waiting, each flow's in order. The caller frees them.
func (e *Engine) Drain(d track.Direction, now shaper.Instant, take func(*sched.Packet)) {
	e.sides[d].queue.Drain(now, take)
	if d == track.Upload {
		for _, p := range e.emptyGate(now) {
			take(p)
		}
	}
}

// Carried returns the bytes that Offer has been given, and that Take has given back.
func (e *Engine) Carried(d track.Direction) (offered, sent shaper.Bytes) {
	return e.sides[d].offered, e.sides[d].sent
}

func (e *Engine) discard(p *sched.Packet, cause sched.Cause) {
	s := &e.sides[p.Way]
	s.dropped(p, cause)
	if device := e.devices.Of(p.Conn); device != nil && cause != sched.DropAck {
		device.Total[p.Way].Dropped++
	}
	if p.Foretold != 0 {
		e.zhuge.Dropped(p)
	}
	if e.Dropped != nil {
		e.Dropped(p)
	}
	e.Free(p)
}
