package gateway

import (
	"context"
	"log/slog"
	"math"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/line/search"
	"confucius-gw/shaper"
)

// blindTicks is how long a busy line may give no delay samples before the log says so.
const blindTicks = int(5 * time.Second / meter.Tick)

// idleTick saves wake-ups while there is nothing to follow.
const idleTick = 500 * time.Millisecond

// followLine measures the line, and searches for the rates that are on auto, until ctx ends.
func (g *Gateway) followLine(ctx context.Context) {
	var f follower
	defer f.prober.Close()
	defer f.flush()
	for pause := meter.Tick; ; pause = f.tick(ctx, g) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// follower is what followLine keeps between ticks.
type follower struct {
	prober search.Prober
	blind  int            // ticks in a row without samples; it stays at blindTicks, so the warning comes once
	logged [2]shaper.Rate // the capacities last logged

	wan      string // the line that auto is following, or none
	known    string // the line that memory is of
	memory   *search.Memory
	unstored bool // the log has said that the memory cannot be written
}

// tick takes one step, and returns the pause until the next. It holds no lock while it uses the disk or the network.
func (f *follower) tick(ctx context.Context, g *Gateway) time.Duration {
	g.mu.Lock()
	attached, wan, auto, hosts := g.detour != nil, g.wan, search.Wanted(&g.cfg), g.cfg.Probes
	g.mu.Unlock()
	if !attached {
		return idleTick
	}
	var remembered [2]shaper.Rate
	fresh := auto && wan != f.wan
	if fresh {
		remembered = f.recall(wan)
	} else if !auto {
		f.wan = ""
	}

	g.mu.Lock()
	line := g.features.Line
	if fresh {
		line.Restart(remembered, poll.Now())
	}
	verdicts := g.stepRates()
	probe, due := line.NextProbe(poll.Now())
	idle := line.Meter.Idle()
	g.mu.Unlock()

	if due {
		f.prober.Send(ctx, probe, wan)
	}
	if auto {
		f.prober.Connect(ctx, hosts, wan)
		f.log(&verdicts)
		f.stored(f.memory.Note([2]shaper.Rate{verdicts[0].Best, verdicts[1].Best}, time.Now()))
	}
	if idle && (!auto || len(hosts) == 0) {
		return idleTick
	}
	return meter.Tick
}

func (g *Gateway) stepRates() [2]search.Verdict {
	verdicts := g.features.Line.Step(poll.Now())
	for d, v := range verdicts {
		if l := g.loops[d]; v.Changed {
			l.do(func(now shaper.Instant) { l.pipe.SetRate(v.Rate, now) })
		}
	}
	return verdicts
}

func (f *follower) log(verdicts *[2]search.Verdict) {
	for d, v := range verdicts {
		if v.Settled != 0 && !search.Same(v.Settled, f.logged[d]) {
			f.logged[d] = v.Settled
			slog.Info("auto settled on a capacity", "direction", engine.Direction(d), "Mbit/s", mbits(v.Settled))
		}
	}
	switch {
	case f.blind == blindTicks:
	case !verdicts[0].Blind && !verdicts[1].Blind:
		f.blind = 0
	default:
		if f.blind++; f.blind == blindTicks {
			slog.Warn("the line is busy but gives no delay samples, so auto will not lower its rate; name a host in [auto] probes, or set a rate")
		}
	}
}

func mbits(r shaper.Rate) float64 { return math.Round(r.Mbits()*100) / 100 }

func (f *follower) recall(wan string) [2]shaper.Rate {
	if f.flush(); f.memory != nil && wan == f.known { // back on auto, as after tune
		f.wan = wan
		return f.memory.Latest()
	}
	f.wan, f.known, f.memory = wan, wan, search.NewMemory(statefile.Directory(), wan)
	capacities, err := f.memory.Load(time.Now())
	if err != nil {
		slog.Warn("auto starts without the last run's capacity", "cause", err)
	}
	for d, capacity := range capacities {
		if capacity != 0 {
			slog.Info("auto remembers a capacity", "direction", engine.Direction(d), "Mbit/s", mbits(capacity))
		}
	}
	return capacities
}

func (f *follower) flush() {
	if f.memory != nil {
		f.stored(f.memory.Flush(time.Now()))
	}
}

func (f *follower) stored(err error) {
	if err != nil && !f.unstored {
		f.unstored = true
		slog.Info("auto cannot store the capacity, so the next run will find it anew", "cause", err)
	}
}
