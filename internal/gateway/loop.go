package gateway

import (
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/host/poll"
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
	pipe     *engine.Pipeline
	commands chan func(now shaper.Instant)
	wake     func()

	port    *tunnel.Port // nil while there is no detour
	state   poll.State   // of the port
	diverts bool         // whether to send heartbeats
	beat    shaper.Instant

	offer   func(*frame.Packet)
	now     shaper.Instant // when this turn began
	offered int            // in this turn

	taken   []*sched.Packet
	batch   []tunnel.Outgoing
	refused uint64

	reads int     // since its thread last measured the CPU
	cpu   float64 // its part of a core
}

func newLoop(pipe *engine.Pipeline, wake func()) *loop {
	l := &loop{pipe: pipe, wake: wake, commands: make(chan func(shaper.Instant), 8)}
	l.offer = func(p *frame.Packet) {
		l.offered++
		pipe.Offer(p, l.now)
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
	l.wake()
	<-done
}

// turn returns how many times it has read.
func (l *loop) turn() (reads int) {
	reads = l.receive()
	now := poll.Now()
	for range len(l.commands) {
		(<-l.commands)(now)
	}
	for len(l.taken) < turnPackets {
		packet := l.pipe.Take(now)
		if packet == nil {
			break
		}
		l.taken = append(l.taken, packet)
	}
	l.send()
	if now >= l.beat {
		l.heartbeat(now)
	}
	if l.port == nil {
		l.state = poll.Empty
	}
	return reads
}

// due returns when the loop needs a turn even if nothing arrives.
func (l *loop) due() shaper.Instant { return min(l.pipe.Due(), l.beat) }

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

// send writes the taken packets and frees them.
func (l *loop) send() {
	for _, p := range l.taken {
		l.batch = append(l.batch, tunnel.Outgoing{Data: p.Data, Info: &p.Info, Verified: p.Verified, Envelope: &p.Envelope})
	}
	if l.port == nil {
		l.refused += uint64(len(l.batch))
	} else if len(l.batch) > 0 {
		l.refused += uint64(l.port.Write(l.batch))
	}
	for _, p := range l.taken {
		l.pipe.Free(p)
	}
	clear(l.taken)
	clear(l.batch)
	l.taken, l.batch = l.taken[:0], l.batch[:0]
}

// flush sends whatever is queued at once.
func (l *loop) flush(now shaper.Instant) {
	l.pipe.Drain(now, func(p *sched.Packet) {
		if l.taken = append(l.taken, p); len(l.taken) == turnPackets {
			l.send()
		}
	})
	l.send()
}

func (l *loop) heartbeat(now shaper.Instant) {
	if l.port != nil && l.diverts {
		_ = l.port.Heartbeat() // if it fails, the kernel bypasses us, which is the remedy
	}
	// Both loops beat at the same instants, which saves an idle thread half of its wake-ups.
	l.beat = now.Add(heartbeatEvery - time.Duration(now)%heartbeatEvery)
}
