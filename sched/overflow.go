package sched

import "confucius-gw/shaper"

// buffer is packets that share a memory limit. A limited device has its own, so that its backlog crowds nobody out.
type buffer struct {
	packets       int
	bytes         shaper.Bytes // on the wire
	memory, limit shaper.Bytes
}

func (b *buffer) count(p *Packet, sign int) {
	b.packets += sign
	b.bytes += shaper.Bytes(sign) * p.Wire
	b.memory += shaper.Bytes(sign) * p.memory()
}

// fullFor reports whether tail drop would refuse p.
func (b *buffer) fullFor(p *Packet) bool {
	return b.packets >= fifoPackets || b.memory+p.memory() > b.limit
}

func (c *common) bufferOf(f *flow) *buffer {
	if f.limiter != nil {
		return &f.limiter.buffer
	}
	return &c.shared
}

// shed makes room by dropping from the heads of a buffer's longest queues. Length is counted in time,
// not bytes: one frame of a stream is more bytes than any single queue of a flood.
//
// Finding those queues visits every flow, so it frees a little extra each time. It frees no more
// than that beyond what has just arrived, so lowering the limit does not empty the queues.
func (s *Scheduler) shed(b *buffer, arrived shaper.Bytes, now shaper.Instant) {
	goal := max(b.limit, b.memory-arrived) - b.limit/64
	for b.memory > goal {
		var longest float32
		s.eachBacklogged(func(t *tin, f *flow) {
			if s.bufferOf(f) == b {
				longest = max(longest, t.length(f))
			}
		})
		s.eachBacklogged(func(t *tin, f *flow) {
			for s.bufferOf(f) == b && b.memory > goal && f.head != nil && t.length(f) >= longest/2 {
				aqm, _ := t.aqmOf(f)
				aqm.queueOverflowed(f, now)
				t.overran(f, f.isStream(), now)
				t.discard(f, t.remove(f, nil), DropOverflow)
			}
		})
	}
}

func (t *tin) length(f *flow) float32 { return float32(f.bytes) / t.hosts.share(f) }

func (s *Scheduler) eachBacklogged(visit func(*tin, *flow)) {
	for _, t := range s.tins {
		for f := range t.table.all() {
			if t.packets == 0 {
				break
			} else if f.head != nil {
				visit(t, f)
			}
		}
	}
}
