package gateway

import (
	"context"
	"time"

	"confucius-gw/internal/host/poll"
	"confucius-gw/shaper"
)

// nextMultiple returns the next instant on a grid that all periodic work shares. An idle gateway's cost is nearly all in waking up, so it wakes once for all.
func nextMultiple(period time.Duration, now shaper.Instant) shaper.Instant {
	return now.Add(period - time.Duration(now)%period)
}

// sleep waits for the next period, but for at least a quarter of one. It reports false if ctx ends first.
func sleep(ctx context.Context, period time.Duration) bool {
	now := poll.Now()
	select {
	case <-ctx.Done():
		return false
	case <-time.After(nextMultiple(period, now.Add(period/4)).Sub(now)):
		return true
	}
}
