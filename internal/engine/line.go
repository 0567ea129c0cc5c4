package engine

import (
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/line/search"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// Step is what a Tick has found.
type Step struct {
	Verdicts [2]search.Verdict
	Probe    meter.Probe // to be sent now, if Probes is set
	Probes   bool
	Idle     bool // nothing has passed lately, so the next Tick may be late
}

// Tick measures the line, and moves the rates that are on auto. Call it every meter.Tick.
func (e *Engine) Tick(now shaper.Instant) (s Step) {
	s.Verdicts = e.line.Step(now)
	for _, d := range track.Directions {
		if v := &s.Verdicts[d]; v.Changed {
			e.SetRate(d, v.Rate, now)
		}
	}
	s.Probe, s.Probes = e.line.NextProbe(now)
	s.Idle = e.line.Meter.Idle()
	return s
}

// Restart forgets the line, and starts auto from the capacities of an earlier run. One of 0 gives no head start.
func (e *Engine) Restart(capacities [2]shaper.Rate, now shaper.Instant) {
	e.line.Restart(capacities, now)
}

// Excesses tells of each direction's fixed rate, if it is above the line's.
func (e *Engine) Excesses() [2]search.Excess { return e.line.Excesses() }
