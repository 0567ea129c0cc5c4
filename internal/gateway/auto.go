package gateway

import (
	"context"
	"log/slog"
	"time"

	"confucius-gw/conf"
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
	var prober autorate.Prober
	defer prober.Wait()
	for blind, pause := 0, autorate.Tick; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		pause = idleTick
		g.mu.Lock()
		if g.detour != nil && (g.cfg.Download.Speed.Mode == conf.Auto || g.cfg.Upload.Speed.Mode == conf.Auto) {
			if g.stepRate(); !g.auto.Idle() || len(g.cfg.Probes) > 0 {
				pause = autorate.Tick
			}
			prober.Probe(ctx, g.cfg.Probes, g.wan)
			if blind < blindTicks && !g.auto.Blind() {
				blind = 0
			} else if blind++; blind == blindTicks {
				slog.Warn("the line is busy but gives no delay samples, so auto is holding its rate; name a host in [auto] probes, or set a rate")
			}
		}
		g.mu.Unlock()
	}
}

func (g *Gateway) stepRate() {
	for d, change := range g.auto.Step(poll.Now()) {
		if l := g.loops[d]; change.Changed {
			l.do(func(now shaper.Instant) { l.pipe.SetRate(change.Rate, now) })
		}
	}
}
