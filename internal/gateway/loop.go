package gateway

import (
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/internal/pipeline"
	"confucius-gw/internal/poll"
	"confucius-gw/sched"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

const (
	// heartbeatEvery gives three more tries before the kernel bypasses us.
	heartbeatEvery = 250 * time.Millisecond

	// A turn writes at most this many packets and reads about half as many, so neither starves the other.
	turnPackets = 256

	// longBurst is the number of reads in a turn after which the device is no longer polled between them.
	longBurst = 32
)

// loop moves one direction's packets. Its goroutine owns every field; others go through do.
type loop struct {
	pipe     *pipeline.Pipeline
	waiter   *poll.Waiter
	commands chan func(now shaper.Instant)

	port    *tunnel.Port // nil while there is no detour
	diverts bool         // whether to send heartbeats
	stopped bool

	taken   []*sched.Packet
	batch   []tunnel.Outgoing
	refused uint64

	beat    shaper.Instant
	cpuTime time.Duration
	cpu     float64
}

func newLoop(pipe *pipeline.Pipeline) (*loop, error) {
	waiter, err := poll.NewWaiter()
	return &loop{pipe: pipe, waiter: waiter, commands: make(chan func(shaper.Instant), 8)}, err
}

// do runs f on the loop between two turns, and waits for it.
func (l *loop) do(f func(now shaper.Instant)) {
	done := make(chan struct{})
	l.commands <- func(now shaper.Instant) {
		f(now)
		close(done)
	}
	l.waiter.Wake()
	<-done
}

func (l *loop) run() {
	defer poll.Pin()()
	for state := poll.Empty; !l.stopped; {
		state = l.receive(state)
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
		if now.Sub(l.beat) >= heartbeatEvery {
			l.heartbeat(now)
		}
		// Packets left in the device would wait in a queue that nobody schedules.
		if (state != poll.Readable || l.port == nil) && !l.stopped {
			state = l.wait()
		}
	}
}

func (l *loop) wait() poll.State {
	sleep := min(l.pipe.Due(), l.beat.Add(heartbeatEvery)).Sub(poll.Now())
	if l.port == nil {
		return l.waiter.Wait(poll.None, sleep)
	}
	if sleep > 2*pipeline.Batch {
		return l.waiter.Wait(l.port.FD(), sleep)
	}
	// Nothing can leave before then, so waking for each arrival would be wasted.
	if sleep > 0 {
		l.waiter.Wait(poll.None, sleep)
	}
	return poll.Peek(l.port.FD())
}

// receive reads until the device is empty. The library allocates an error for a read that finds nothing,
// so it polls first, except in a burst so long that the polls would cost more.
func (l *loop) receive(state poll.State) poll.State {
	now := poll.Now()
	for reads, n := 1, 0; state == poll.Readable && n < turnPackets/2; reads++ {
		segments, err := l.port.Read()
		if err != nil {
			l.refused++
		}
		for _, segment := range segments {
			l.pipe.Offer(segment, len(segments) > 1, now)
		}
		if n += max(len(segments), 1); reads < longBurst || len(segments) == 0 {
			state = poll.Peek(l.port.FD())
		}
	}
	if state == poll.Broken {
		l.port = nil // someone deleted the device; the supervisor hears of it too
	}
	return state
}

// send writes the taken packets and frees them.
func (l *loop) send() {
	for _, p := range l.taken {
		l.batch = append(l.batch, tunnel.Outgoing{Data: p.Data, Info: &p.Info, Verified: p.Verified})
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
	var used unix.Timespec
	if elapsed := now.Sub(l.beat); elapsed >= heartbeatEvery && unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used) == nil {
		total := time.Duration(used.Nano())
		l.cpu += (float64(total-l.cpuTime)/float64(elapsed) - l.cpu) / 4
		l.cpuTime = total
	}
	l.beat = now
}
