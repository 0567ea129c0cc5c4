package gateway

import (
	"sync"
	"sync/atomic"
	"time"

	"confucius-gw/internal/host/poll"
)

// Waking a thread costs more than moving a packet. So one thread turns both loops until it uses
// callAbove of a core, and a second takes the upload until the two have used under leaveBelow for calmFor.
const (
	callAbove  = 0.6
	leaveBelow = 0.5
	calmFor    = time.Second
)

// crew is the threads that turn the loops. A loop changes hands only through call and back.
type crew struct {
	first, second thread
	call, back    chan *loop
	stopped       atomic.Bool
	apart         atomic.Bool // the second thread has a loop
	running       sync.WaitGroup
}

func newCrew(cpuTime func() time.Duration) (c *crew, err error) {
	c = &crew{call: make(chan *loop, 1), back: make(chan *loop, 1)}
	c.first.clock, c.second.clock = cpuTime, cpuTime
	if c.first.waiter, err = poll.NewWaiter(); err != nil {
		return nil, err
	}
	if c.second.waiter, err = poll.NewWaiter(); err != nil {
		c.first.waiter.Close()
		return nil, err
	}
	return c, nil
}

func (c *crew) start(loops [2]*loop) {
	c.first.loops = loops[:]
	c.running.Go(c.lead)
	c.running.Go(c.help)
}

func (c *crew) wake() {
	c.first.waiter.Wake()
	c.second.waiter.Wake()
}

// nudge is wake for a loop to call. One thread sees for itself what its other loop needs.
func (c *crew) nudge() {
	if c.apart.Load() {
		c.wake()
	}
}

func (c *crew) stop() {
	c.stopped.Store(true)
	c.wake()
	c.running.Wait()
	c.first.waiter.Close()
	c.second.waiter.Close()
}

func (c *crew) lead() {
	defer poll.Pin()()
	defer close(c.call)
	for t := &c.first; !c.stopped.Load(); t.wait() {
		if len(c.back) > 0 {
			t.loops = append(t.loops, <-c.back)
			c.apart.Store(false)
		}
		if t.turn(); len(t.loops) > 1 && t.load > callAbove {
			c.apart.Store(true)
			c.call <- t.loops[1]
			t.loops = t.loops[:1]
		}
	}
}

func (c *crew) help() {
	defer poll.Pin()()
	t := &c.second
	for l := range c.call {
		t.loops, t.measured = append(t.loops[:0], l), poll.Now()
		for needed := t.measured; !c.stopped.Load(); t.wait() {
			if t.turn(); t.load+float64(c.first.percent.Load())/100 > leaveBelow {
				needed = t.measured
			} else if t.measured.Sub(needed) > calmFor {
				break
			}
		}
		c.back <- l
		c.first.waiter.Wake()
	}
}
