package gateway

import (
	"sync"
	"sync/atomic"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// The other loop holds the lock for some microseconds, which is less than a sleep and a wake-up cost. So a loop tries for about that long first.
const lockSpins = 50_000

// core is the engine and its lock. The packet loops wait for that lock, so nobody holds it across a system call.
type core struct {
	mu     sync.Mutex
	engine *engine.Engine
	dues   [2]atomic.Int64 // the engine's, as it was last unlocked
	wake   func()          // the loops
	nudge  func()          // the same, if they are on two threads
}

func newCore(e *engine.Engine, wake, nudge func()) *core {
	c := &core{engine: e, wake: wake, nudge: nudge}
	c.lock()
	c.unlock()
	return c
}

func (c *core) lock() *engine.Engine {
	for range lockSpins {
		if c.mu.TryLock() {
			return c.engine
		}
	}
	c.mu.Lock()
	return c.engine
}

// unlock reports whether a direction has become due sooner.
func (c *core) unlock() (sooner bool) {
	for _, d := range track.Directions {
		if due, was := c.engine.Due(d), c.due(d); due != was {
			sooner = sooner || due < was
			c.dues[d].Store(int64(due))
		}
	}
	c.mu.Unlock()
	return sooner
}

func (c *core) due(d track.Direction) shaper.Instant { return shaper.Instant(c.dues[d].Load()) }

// use is how all but the loops reach the engine.
func (c *core) use(f func(e *engine.Engine, now shaper.Instant)) {
	e := c.lock()
	f(e, poll.Now())
	if c.unlock() {
		c.wake()
	}
}
