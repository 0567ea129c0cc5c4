package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/line/search"
	"confucius-gw/internal/track"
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
	for pause := meter.Tick; sleep(ctx, pause); {
		pause = f.tick(ctx, g)
	}
}

// follower is what followLine keeps between ticks.
type follower struct {
	prober prober
	blind  int            // ticks in a row without samples; it stays at blindTicks, so the warning comes once
	logged [2]shaper.Rate // the capacities last logged

	wan      string         // the line that auto is following, or none
	tuned    [2]shaper.Rate // as last noted
	known    string         // the line that memory is of
	memory   *search.Memory
	unstored bool // the log has said that the memory cannot be written
}

// tick takes one step, and returns the pause until the next. It holds no lock while it uses the disk or the network.
func (f *follower) tick(ctx context.Context, g *Gateway) time.Duration {
	state := g.state()
	wan, auto, hosts := state.wan, search.Wanted(state.cfg), state.cfg.Probes
	if state.detour == nil {
		return idleTick
	}
	if state.tuned != f.tuned {
		f.tuned = state.tuned
		f.noteTuned(wan)
	}
	var remembered [2]shaper.Rate
	fresh := auto && wan != f.wan
	if fresh {
		remembered = f.recall(wan)
	} else if !auto {
		f.wan = ""
	}

	var step engine.Step
	g.core.use(func(e *engine.Engine, now shaper.Instant) {
		if fresh {
			e.Restart(remembered, now)
		}
		step = e.Tick(now)
	})
	if step.Probes {
		f.prober.Send(ctx, step.Probe, wan)
	}
	if auto {
		f.prober.Connect(ctx, hosts, wan)
		f.log(&step.Verdicts)
		f.stored(f.memory.Note([2]shaper.Rate{step.Verdicts[0].Best, step.Verdicts[1].Best}, time.Now()))
	}
	if step.Idle && (!auto || len(hosts) == 0) {
		return idleTick
	}
	return meter.Tick
}

func (f *follower) log(verdicts *[2]search.Verdict) {
	for d, v := range verdicts {
		if v.Settled != 0 && !search.Same(v.Settled, f.logged[d]) {
			f.logged[d] = v.Settled
			slog.Info("auto settled on a capacity", "direction", track.Direction(d), "Mbit/s", mbits(v.Settled))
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
			slog.Info("auto remembers a capacity", "direction", track.Direction(d), "Mbit/s", mbits(capacity))
		}
	}
	return capacities
}

// noteTuned keeps what tune has measured, for auto to start from.
func (f *follower) noteTuned(wan string) {
	capacities := f.recall(wan)
	for d, rate := range f.tuned {
		capacities[d] = cmp.Or(search.CapacityFor(d, rate), capacities[d])
	}
	f.stored(f.memory.Note(capacities, time.Now()))
	f.wan = ""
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
