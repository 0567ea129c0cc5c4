package gateway

import (
	"cmp"
	"log/slog"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/shaper"
)

// trial is rates that hold for a moment in place of the wanted ones. It ends by itself, so that whoever asked may die.
type trial struct {
	speeds [2]conf.Speed
	timer  *time.Timer
}

// Reload reads the config again, and applies it without losing a packet.
func (g *Gateway) Reload() (control.Reloaded, error) {
	next, err := g.load()
	if err != nil {
		slog.Error("reload refused; the old config stays in force", "error", err)
		return control.Reloaded{}, err
	}
	logWarnings(&next)
	result := control.Reloaded{Warnings: next.Warnings, NeedRestart: g.adopt(next)}
	for _, key := range result.NeedRestart {
		slog.Warn("this change needs a restart", "key", key)
	}
	slog.Info("reloaded", "download", next.Download.Speed, "upload", next.Upload.Speed)
	return result, nil
}

// adopt returns the keys that differ but need a restart.
func (g *Gateway) adopt(next conf.Config) (needRestart []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if next.Interface != g.cfg.Interface {
		needRestart = append(needRestart, "interface")
	}
	if next.Offload != g.cfg.Offload {
		needRestart = append(needRestart, "offload")
	}
	if next.Listen != g.cfg.Listen {
		needRestart = append(needRestart, "monitor.listen")
	}
	next.Interface, next.Offload, next.Listen = g.cfg.Interface, g.cfg.Offload, g.cfg.Listen
	g.wanted = next
	g.apply()
	select {
	case g.reloaded <- struct{}{}:
	default: // nobody waits
	}
	return needRestart
}

// Set changes rates until the next Reload. A nil speed stays as it is.
func (g *Gateway) Set(download, upload *conf.Speed) {
	g.mu.Lock()
	defer g.mu.Unlock()
	down, up := &g.wanted.Download.Speed, &g.wanted.Upload.Speed
	*down, *up = *cmp.Or(download, down), *cmp.Or(upload, up)
	g.apply()
	slog.Info("rates set", "download", *down, "upload", *up)
}

// Try puts rates in force for a time, from now. With no time it ends a trial.
func (g *Gateway) Try(speeds [2]conf.Speed, lasting time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.trial
	if old != nil {
		old.timer.Stop()
	}
	if lasting == 0 {
		g.endTrial()
		return
	}
	t := &trial{speeds: speeds}
	t.timer = time.AfterFunc(lasting, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.trial == t {
			g.endTrial()
		}
	})
	if g.trial = t; old == nil || old.speeds != speeds {
		g.apply()
		slog.Info("tune is trying rates", "download", speeds[0], "upload", speeds[1])
	}
}

func (g *Gateway) endTrial() {
	if g.trial != nil {
		g.trial = nil
		g.apply()
		slog.Info("tune has ended", "download", g.cfg.Download.Speed, "upload", g.cfg.Upload.Speed)
	}
}

// apply puts the wanted config in force, with a trial's rates if there is one.
func (g *Gateway) apply() {
	cfg := g.wanted
	if g.features.Line.Tuning = g.trial != nil; g.trial != nil {
		cfg.Download.Speed, cfg.Upload.Speed = g.trial.speeds[0], g.trial.speeds[1]
	}
	g.cfg, g.report.taken = cfg, time.Time{}
	g.features.Line.Configure(&cfg)
	for _, l := range g.loops {
		l.do(func(now shaper.Instant) {
			l.pipe.Apply(cfg, now)
			// A direction that is off sends no heartbeats, and the kernel then leaves it alone.
			if diverts := l.pipe.Direction.Of(&cfg).Speed.Mode != conf.Off; diverts != l.diverts {
				l.diverts = diverts
				l.heartbeat(now)
			}
		})
	}
}

func logWarnings(cfg *conf.Config) {
	for _, w := range cfg.Warnings {
		slog.Warn(w)
	}
}
