package gateway

import (
	"slices"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

const (
	// heartbeatEvery gives three more tries before the kernel bypasses us.
	heartbeatEvery = 250 * time.Millisecond

	// A turn writes at most this many packets and reads about half as many, so neither starves the other.
	turnPackets = 256
)

// loop moves one direction's packets. The thread that turns it owns every field; others go through do.
type loop struct {
	core      *core
	direction track.Direction
	commands  chan func(now shaper.Instant)

	port    *tunnel.Port // nil while there is no detour
	state   poll.State   // of the port
	diverts bool         // whether to send heartbeats
	beat    shaper.Instant
	flushes bool // packets leave as they come, since the detour is ending

	offer   func(*frame.Packet)
	now     shaper.Instant // when this turn began
	offered int            // in this turn
	locked  bool           // by offer, until the read is over

	taken   []*sched.Packet
	batch   []tunnel.Outgoing
	refused uint64
	unread  unread

	asker     *lanhost.Asker // nil if it cannot ask
	questions []question     // that go with taken

	reads int     // since its thread last measured the CPU
	cpu   float64 // its part of a core
}

// question goes behind so many of a turn's packets.
type question struct {
	engine.Question
	behind int
}

func newLoop(c *core, d track.Direction) *loop {
	l := &loop{core: c, direction: d, commands: make(chan func(shaper.Instant), 8), unread: unread{since: poll.Now()}}
	l.offer = func(p *frame.Packet) {
		if !l.locked {
			l.locked = true
			c.lock()
		}
		l.offered++
		c.engine.Offer(d, p, l.now)
	}
	return l
}

// do runs f on the loop between two turns, and waits for it.
func (l *loop) do(f func(now shaper.Instant)) {
	done := make(chan struct{})
	l.commands <- func(now shaper.Instant) {
		f(now)
		close(done)
	}
	l.core.wake()
	<-done
}

// turn returns how many times it has read.
func (l *loop) turn() (reads int) {
	other := l.core.due(1 - l.direction)
	reads = l.receive()
	if l.core.due(1-l.direction) < other.Add(-engine.Batch) { // as when an acknowledgement makes room on a device's Wi-Fi
		l.core.nudge()
	}
	l.unread.reads += reads
	now := poll.Now()
	for range len(l.commands) {
		(<-l.commands)(now)
	}
	l.send(now)
	if now >= l.beat {
		l.heartbeat(now)
	}
	if l.port == nil {
		l.state = poll.Empty
	}
	return reads
}

// due returns when the loop needs a turn even if nothing arrives.
func (l *loop) due() shaper.Instant { return min(l.core.due(l.direction), l.beat) }

func (l *loop) fd() int {
	if l.port == nil {
		return poll.None
	}
	return l.port.FD()
}

// receive reads until the device is empty.
func (l *loop) receive() (reads int) {
	l.now, l.offered = poll.Now(), 0
	for l.state == poll.Readable && max(reads, l.offered) < turnPackets/2 {
		read, err := l.port.Receive(l.offer)
		if l.locked {
			l.locked = false
			l.core.unlock()
		}
		if err != nil {
			l.refused++
		}
		if l.reads++; read || err != nil {
			reads++
		}
		if !read {
			if l.state = poll.Empty; err != nil {
				l.state = poll.Peek(l.port.FD())
			}
		}
	}
	if l.state == poll.Broken {
		l.port, l.state = nil, poll.Empty // someone deleted the device; the supervisor hears of it too
	}
	return reads
}

// send writes the packets that are due.
func (l *loop) send(now shaper.Instant) {
	l.take(now)
	if len(l.taken) == 0 {
		return
	}
	written := 0
	for _, q := range l.questions {
		l.write(l.taken[written:q.behind])
		l.asker.Ask(q.Addr, q.MAC, q.Link)
		written = q.behind
	}
	l.questions = l.questions[:0]
	for packets := range slices.Chunk(l.taken[written:], turnPackets) {
		l.write(packets)
	}
	e := l.core.lock()
	for _, p := range l.taken {
		e.Free(p)
	}
	l.core.unlock()
	clear(l.taken)
	l.taken = l.taken[:0]
}

func (l *loop) take(now shaper.Instant) {
	e := l.core.lock()
	defer l.core.unlock()
	if l.flushes {
		e.Drain(l.direction, now, func(p *sched.Packet) { l.taken = append(l.taken, p) })
		return
	}
	for len(l.taken) < turnPackets {
		packet := e.Take(l.direction, now)
		if packet == nil {
			break
		}
		l.taken = append(l.taken, packet)
		if q, ok := e.Question(); ok && l.asker != nil {
			l.questions = append(l.questions, question{q, len(l.taken)})
		}
	}
}

func (l *loop) write(packets []*sched.Packet) {
	if l.port == nil {
		l.refused += uint64(len(packets))
		return
	}
	for _, p := range packets {
		l.batch = append(l.batch, tunnel.Outgoing{Data: p.Data, Info: &p.Info, Verified: p.Verified, Envelope: &p.Envelope})
	}
	l.refused += uint64(l.port.Write(l.batch))
	clear(l.batch)
	l.batch = l.batch[:0]
}

func (l *loop) heartbeat(now shaper.Instant) {
	if l.port != nil && l.diverts {
		_ = l.port.Heartbeat() // if it fails, the kernel bypasses us, which is the remedy
	}
	l.beat = nextMultiple(heartbeatEvery, now)
}
