// Package engine is one direction of the gateway without its I/O: parse, find the host, queue
// and pace. The gateway, the lab and replay all drive it, each with a clock of its own.
package engine

import (
	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/twoway"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Direction is which way packets go.
type Direction int

// The directions.
const (
	Download Direction = iota
	Upload
)

// Directions lists both.
var Directions = [2]Direction{Download, Upload}

func (d Direction) String() string { return [...]string{"download", "upload"}[d] }

// Of returns the direction's part of a config.
func (d Direction) Of(c *conf.Config) *conf.Direction {
	return [...]*conf.Direction{&c.Download, &c.Upload}[d]
}

// Options connects a pipeline to its surroundings. Only Direction is required.
type Options struct {
	Direction Direction
	Seed      uint64
	Lookup    *lanhost.Line       // without it, a flow's own address is its host
	Features  *twoway.Features    // shared with the other direction
	Dropped   func(*sched.Packet) // must not keep the packet
}

// Pipeline belongs to one goroutine.
type Pipeline struct {
	Options
	cfg      conf.Config
	settings *conf.Direction
	tins     classify.Tins
	hasher   classify.Hasher
	pool     sched.Pool

	watcher *twoway.Watcher // only the download has one
	gate    *twoway.Gate    // only the upload has one

	flows flowCache
	hosts hostBook
	caps  []*stage // by device; nil for one without a cap
	main  *stage
	batch batcher

	sentPackets, sentBytes, dropped, filtered uint64
	offered, sentWire                         shaper.Bytes
}

// New makes a pipeline. On auto it starts at the config's highest rate.
func New(cfg conf.Config, opts Options) *Pipeline {
	p := &Pipeline{Options: opts, hasher: classify.NewHasher(opts.Seed), flows: newFlowCache(), hosts: newHostBook()}
	switch {
	case opts.Features == nil:
	case opts.Direction == Download:
		p.watcher = &opts.Features.Watcher
	default:
		p.gate = &opts.Features.Gate
	}
	p.Apply(cfg, 0)
	return p
}

// Offer copies a packet in. One that cannot be parsed is queued all the same.
func (p *Pipeline) Offer(in *frame.Packet, now shaper.Instant) {
	packet := p.pool.Get(in.Data)
	packet.Envelope, packet.Verified = in.Envelope, in.Verified
	p.offered += shaper.Bytes(len(in.Data))
	p.parse(packet, now)
	e := p.label(packet, now)
	s, labels := p.stageOf(e), twoway.Labels{Helped: e.helped}
	if p.watcher != nil {
		p.watcher.Arrived(packet, labels, s, now)
	} else if p.gate != nil {
		labels.Urgent = p.urgent(packet)
		// Only Zhuge changes a packet, so any other that passes alone keeps its labels.
		if passed := p.gate.Offer(packet, labels, now); labels.Helped || len(passed) != 1 || passed[0] != packet {
			p.enqueue(passed, now)
			return
		}
	}
	s.put(packet, now)
}

// Offered returns the bytes that Offer has been given.
func (p *Pipeline) Offered() shaper.Bytes { return p.offered }

// Sent returns the bytes that Take has given.
func (p *Pipeline) Sent() shaper.Bytes { return shaper.Bytes(p.sentBytes) }

// enqueue queues packets whose labels may be out of date, or that the gate has made.
func (p *Pipeline) enqueue(packets []*sched.Packet, now shaper.Instant) {
	for _, packet := range packets {
		if packet.Flow == 0 {
			p.parse(packet, now)
		}
		p.stageOf(p.label(packet, now)).put(packet, now)
	}
}

func (p *Pipeline) parse(packet *sched.Packet, now shaper.Instant) {
	if packet.Info.Parse(packet.Data) {
		packet.Data = packet.Data[:packet.Info.Length] // a short frame arrives padded
	}
	packet.Arrived, packet.Flow = now, packet.Info.FlowHash(&p.hasher, packet.Data)
}

// urgent reports whether a packet is in the tin for voice, or its sender says that it builds no queue.
func (p *Pipeline) urgent(packet *sched.Packet) bool {
	const expedited = 46 // the DSCP of voice
	voice := p.tins.Of[expedited]
	return packet.Tin == voice && voice != p.tins.Of[0] || packet.Info.DSCP() == expedited || packet.Info.NQB()
}

// label fills in what the config and the packet's host decide.
func (p *Pipeline) label(packet *sched.Packet, now shaper.Instant) *entry {
	e := p.entryOf(packet, now)
	packet.Wire = p.settings.Link.WireSize(shaper.Bytes(len(packet.Data)))
	packet.Device, packet.Owner, packet.Weight = e.local, e.owner, e.weight
	packet.Src, packet.Dst = e.remote, e.local
	if p.Direction == Upload {
		packet.Src, packet.Dst = e.local, e.remote
	}
	if packet.Tin = e.tin; !e.ruled {
		packet.Tin = p.tins.Of[packet.Info.DSCP()]
	}
	return e
}

func (p *Pipeline) stageOf(e *entry) *stage {
	if e.device != noDevice && p.caps[e.device] != nil {
		return p.caps[e.device]
	}
	return p.main
}

// Take returns a packet whose time has come, or nil. The caller sends it, then calls Free.
func (p *Pipeline) Take(now shaper.Instant) *sched.Packet {
	if p.gate != nil && p.gate.Due() <= now.Add(Batch) {
		p.enqueue(p.gate.Release(now, Batch), now)
	}
	for _, s := range p.caps {
		for s != nil && s.due() <= now.Add(Batch) {
			p.main.put(s.take(max(now, s.due()), now), now)
		}
	}
	at, may := p.takeAt(now)
	if !may {
		return nil
	}
	packet := p.main.take(at, now)
	if p.settings.Wash && packet.Info.Version != 0 {
		packet.Info.Wash(packet.Data)
	}
	if p.watcher != nil {
		p.watcher.Left(packet, now)
	} else if p.gate != nil {
		p.gate.Left(packet, now)
	}
	p.sentPackets++
	p.sentBytes += uint64(len(packet.Data))
	p.sentWire += packet.Wire
	host := &p.hosts.list[packet.Owner]
	host.sent += uint64(len(packet.Data))
	host.waits.Packets++
	host.waits.Time += max(now.Sub(packet.Arrived), 0)
	return packet
}

// Free takes back a packet from Take.
func (p *Pipeline) Free(packet *sched.Packet) { p.pool.Put(packet) }

// Due returns when to call Take again, unless a packet is offered first.
func (p *Pipeline) Due() shaper.Instant {
	due := p.lineDue()
	for _, s := range p.caps {
		if s != nil {
			due = min(due, s.due())
		}
	}
	if p.gate != nil {
		due = min(due, p.gate.Due())
	}
	return due
}

// Drain hands over every packet that is waiting, each flow's in order. The caller frees them.
func (p *Pipeline) Drain(now shaper.Instant, take func(*sched.Packet)) {
	p.main.queue.Drain(now, take)
	for _, s := range p.caps {
		if s != nil {
			s.queue.Drain(now, take)
		}
	}
	if p.gate != nil {
		for _, packet := range p.gate.Flush(now) {
			take(packet)
		}
	}
}

func (p *Pipeline) discard(packet *sched.Packet, cause sched.Cause) {
	if cause == sched.DropAck {
		p.filtered++
	} else {
		p.dropped++
		p.hosts.list[packet.Owner].dropped++
	}
	if p.watcher != nil {
		p.watcher.Dropped(packet)
	}
	if p.Dropped != nil {
		p.Dropped(packet)
	}
	p.pool.Put(packet)
}
