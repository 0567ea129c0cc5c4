package gateway

import (
	"sync/atomic"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/poll"
	"confucius-gw/shaper"
)

const (
	measureEvery = 10 * time.Millisecond
	loadMemory   = 50 * time.Millisecond // short, as a thread at its limit needs help at once
	cpuMemory    = time.Second           // of the figure in status

	// Being woken for each of many packets costs more than moving them. So once denseReads have come within
	// a nap's time, the thread naps between its turns, for as long as that many keep coming.
	nap        = engine.Batch
	denseReads = 8
)

// thread turns one loop or both, and sleeps in between.
type thread struct {
	loops  []*loop
	waiter *poll.Waiter
	clock  func() time.Duration // of its CPU time

	counted shaper.Instant // since when reads has counted
	reads   int
	napping bool

	measured shaper.Instant
	cpuTime  time.Duration
	percent  atomic.Int32 // load, for the other thread to read
	load     float64      // its part of a core
}

// turn gives a turn to each loop that needs one.
func (t *thread) turn() {
	for _, l := range t.loops {
		if l.state != poll.Empty || len(l.commands) > 0 || l.due() <= poll.Now().Add(engine.Batch) {
			t.reads += l.turn()
		}
	}
	now := poll.Now()
	for _, l := range t.loops {
		l.unread.turned(l.state != poll.Readable, now)
	}
	if t.considerNap(now); now.Sub(t.measured) >= measureEvery {
		t.measure(now, t.clock())
	}
}

func (t *thread) considerNap(now shaper.Instant) {
	if elapsed := now.Sub(t.counted); t.napping || elapsed >= nap {
		t.napping = time.Duration(t.reads)*nap >= denseReads*max(elapsed, nap)
		t.counted, t.reads = now, 0
	}
}

// wait returns when a loop may need a turn, with the state of each port that matters.
func (t *thread) wait() {
	now, sleep := poll.Now(), heartbeatEvery
	if t.napping {
		sleep = nap
	}
	watch, later := [2]int{poll.None, poll.None}, [2]bool{}
	for i, l := range t.loops {
		until := l.due().Sub(now)
		if l.state == poll.Readable {
			until = 0 // packets left in the device would wait in a queue that nobody schedules
		}
		// If nothing of its own can leave before it wakes anyway, waking for each arrival would be wasted.
		if later[i] = t.napping || until <= 2*engine.Batch; !later[i] {
			watch[i] = l.fd()
		}
		sleep = min(sleep, until)
	}
	var states [2]poll.State
	if sleep > 0 || watch != [2]int{poll.None, poll.None} {
		states = t.waiter.Wait(watch, sleep)
	}
	slept := max(min(poll.Now().Sub(now), sleep), 0)
	for i, l := range t.loops {
		l.unread.slept(slept)
		if !later[i] {
			l.state = states[i]
		} else if l.state != poll.Readable && (t.napping || l.due() <= poll.Now().Add(engine.Batch)) {
			l.state = poll.Peek(l.fd())
		}
	}
}

// measure updates the thread's load, and charges it to the loops by what they have read.
func (t *thread) measure(now shaper.Instant, cpuTime time.Duration) {
	elapsed := now.Sub(t.measured)
	smooth := func(average *float64, sample float64, memory time.Duration) {
		*average += (sample - *average) * float64(elapsed) / float64(elapsed+memory)
	}
	used, reads := float64(cpuTime-t.cpuTime)/float64(elapsed), len(t.loops)
	t.measured, t.cpuTime = now, cpuTime
	smooth(&t.load, used, loadMemory)
	t.percent.Store(int32(100 * t.load))
	for _, l := range t.loops {
		reads += l.reads
	}
	for _, l := range t.loops {
		smooth(&l.cpu, used*float64(l.reads+1)/float64(reads), cpuMemory)
		l.reads = 0
	}
}
