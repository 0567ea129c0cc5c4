package gateway

import (
	"context"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// slowReadings in a row without keeping up are a problem. One overrun is remembered for fewer.
const slowReadings = 15

// takeReadings feeds the gauge, the graphs and the ledger, and reports what they show, until ctx ends. The last has what was left to count.
func (g *Gateway) takeReadings(ctx context.Context) {
	slow := 0
	for ctx.Err() == nil {
		sleep(ctx, gauge.Every)
		g.keepOrders()
		var tooHigh, localHeld *status.Problem
		g.core.use(func(e *engine.Engine, now shaper.Instant) {
			e.EndPeriod(now)
			tooHigh, localHeld = e.RateTooHigh(), e.LocalHeld(now)
		})
		s := g.read()
		g.setProblem(status.RateTooHigh, tooHigh)
		g.setProblem(status.LocalHeld, localHeld)
		g.setProblem(status.WiFiTCPOnly, g.unasked())
		if slow++; s.Download.KeepsUp && s.Upload.KeepsUp || s.Download.RateBPS+s.Upload.RateBPS == 0 {
			slow = 0
			g.setProblem(status.TooSlow, nil)
		} else if slow == slowReadings {
			g.setProblem(status.TooSlow, &status.Problem{
				ID: status.TooSlow, Message: "the CPU does not keep up with the traffic, so packets wait where they cannot be scheduled",
				Remedy: "lower the rates to what the line carries now, stop what else uses the CPU, or raise a limit such as docker's --cpus",
			})
		}
		g.note(&s, ctx.Err() != nil)
	}
}

func (g *Gateway) note(s *status.Status, stopping bool) {
	now := g.moment()
	if g.history != nil && s.Shaping {
		g.history.Add(now, shaper.Rate(s.Download.NowBPS), shaper.Rate(s.Upload.NowBPS), s.Verdict.CallDelayMS, s.Verdict.ISPSeen && !s.Verdict.Blind)
	}
	if stopping || g.state().stored == "" { // starting and stopping are no problems
		s = &status.Status{Shaping: true, Devices: s.Devices}
	}
	g.ledger.Note(s, now)
}
