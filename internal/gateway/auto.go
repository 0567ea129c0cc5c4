package gateway

import (
	"context"
	"log/slog"
	"time"

	"confucius-gw/internal/autorate"
	"confucius-gw/internal/poll"
	"confucius-gw/shaper"
)

// blindTicks is how long a busy line may give no delay samples before the log says so.
const blindTicks = int(5 * time.Second / autorate.Tick)

// idleTick saves wake-ups while there is nothing to follow.
const idleTick = 500 * time.Millisecond

// followRate runs the search for the line's rate until ctx ends.
func (g *Gateway) followRate(ctx context.Context) {
	var f follower
	defer f.prober.Wait()
	for pause := autorate.Tick; ; pause = f.tick(ctx, g) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// follower is what followRate keeps between ticks.
type follower struct {
	prober autorate.Prober
	blind  int // ticks in a row without samples; it stays at blindTicks, so the warning comes once
}

// tick takes one step, and returns the pause until the next.
func (f *follower) tick(ctx context.Context, g *Gateway) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.detour == nil || !autorate.Wanted(&g.cfg) {
		return idleTick
	}
	g.stepRate()
	f.prober.Probe(ctx, g.cfg.Probes, g.wan)
	switch {
	case f.blind == blindTicks:
	case !g.features.Line.Blind():
		f.blind = 0
	default:
		if f.blind++; f.blind == blindTicks {
			slog.Warn("the line is busy but gives no delay samples, so auto is holding its rate; name a host in [auto] probes, or set a rate")
		}
	}
	if g.features.Line.Idle() && len(g.cfg.Probes) == 0 {
		return idleTick
	}
	return autorate.Tick
}

func (g *Gateway) stepRate() {
	for d, change := range g.features.Line.Step(poll.Now()) {
		if l := g.loops[d]; change.Changed {
			l.do(func(now shaper.Instant) { l.pipe.SetRate(change.Rate, now) })
		}
	}
}
