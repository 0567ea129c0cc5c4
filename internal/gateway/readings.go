package gateway

import (
	"context"
	"log/slog"
	"path/filepath"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// slowReadings in a row without keeping up are a problem. One overrun is remembered for fewer.
const slowReadings = 15

// takeReadings feeds the gauge and the history, and reports what they show, until ctx ends.
func (g *Gateway) takeReadings(ctx context.Context) {
	keeper, slow := historyKeeper{history: g.history}, 0
	defer keeper.save()
	for ticks := time.Tick(gauge.Every); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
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
		if g.history != nil && s.Shaping {
			keeper.add(&s)
		}
	}
}

// historyKeeper stores the history under the name of the first interface that is shaped.
type historyKeeper struct {
	history  *history.History
	path     string
	saved    time.Time
	unstored bool // the log has said so
}

func (k *historyKeeper) add(s *status.Status) {
	if k.path == "" {
		k.path, k.saved = filepath.Join(statefile.Directory(), "history-"+s.Interface+".json"), time.Now()
		if err := k.history.Load(k.path); err != nil {
			slog.Warn("the graphs start empty", "cause", err)
		}
	}
	k.history.Add(time.Now(), shaper.Rate(s.Download.NowBPS), shaper.Rate(s.Upload.NowBPS), s.Verdict.CallDelayMS, s.Verdict.ISPSeen && !s.Verdict.Blind)
	if time.Since(k.saved) >= history.SaveEvery {
		k.save()
	}
}

func (k *historyKeeper) save() {
	if k.path == "" {
		return
	}
	k.saved = time.Now()
	if err := k.history.Save(k.path, k.saved); err != nil && !k.unstored {
		k.unstored = true
		slog.Info("the graphs cannot be stored, so they will not outlast this run", "cause", err)
	}
}
