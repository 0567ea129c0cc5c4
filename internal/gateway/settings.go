package gateway

import (
	"cmp"
	"log/slog"
	"sync"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/shaper"
)

// settings is what has been asked for. Its lock puts changes in order, and nothing else waits for it.
type settings struct {
	mu     sync.Mutex
	wanted conf.Config // by the file and by set
	trial  *trial
}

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
	g.settings.mu.Lock()
	defer g.settings.mu.Unlock()
	was := &g.settings.wanted
	if next.Interface != was.Interface {
		needRestart = append(needRestart, "interface")
	}
	if next.Offload != was.Offload {
		needRestart = append(needRestart, "offload")
	}
	if next.Listen != was.Listen {
		needRestart = append(needRestart, "monitor.listen")
	}
	next.Interface, next.Offload, next.Listen = was.Interface, was.Offload, was.Listen
	g.settings.wanted = next
	g.apply()
	g.keepOrders()
	select {
	case g.reloaded <- struct{}{}:
	default: // nobody waits
	}
	return needRestart
}

// Set changes rates until the next Reload. A nil speed stays as it is.
func (g *Gateway) Set(download, upload *conf.Speed) {
	g.settings.mu.Lock()
	defer g.settings.mu.Unlock()
	down, up := &g.settings.wanted.Download.Speed, &g.settings.wanted.Upload.Speed
	*down, *up = *cmp.Or(download, down), *cmp.Or(upload, up)
	g.apply()
	slog.Info("rates set", "download", *down, "upload", *up)
}

// Try puts rates in force for a time, from now. With no time it ends a trial.
func (g *Gateway) Try(speeds [2]conf.Speed, lasting time.Duration) {
	g.settings.mu.Lock()
	defer g.settings.mu.Unlock()
	old := g.settings.trial
	if old != nil {
		old.timer.Stop()
	}
	if lasting == 0 {
		g.endTrial()
		return
	}
	t := &trial{speeds: speeds}
	t.timer = time.AfterFunc(lasting, func() {
		g.settings.mu.Lock()
		defer g.settings.mu.Unlock()
		if g.settings.trial == t {
			g.endTrial()
		}
	})
	if g.settings.trial = t; old == nil || old.speeds != speeds {
		g.apply()
		slog.Info("tune is trying rates", "download", speeds[0], "upload", speeds[1])
	}
}

func (g *Gateway) endTrial() {
	if g.settings.trial != nil {
		g.settings.trial = nil
		g.apply()
		slog.Info("tune has ended", "download", g.settings.wanted.Download.Speed, "upload", g.settings.wanted.Upload.Speed)
	}
}

// apply puts the wanted config in force, with a trial's rates if there is one.
func (g *Gateway) apply() {
	cfg, trial := g.settings.wanted, g.settings.trial
	if trial != nil {
		cfg.Download.Speed, cfg.Upload.Speed = trial.speeds[0], trial.speeds[1]
	}
	var diverts [2]bool
	g.core.use(func(e *engine.Engine, now shaper.Instant) {
		e.Apply(cfg, trial != nil, now)
		for d, l := range g.loops {
			diverts[d] = e.Diverts(l.direction)
		}
	})
	g.mu.Lock()
	g.cfg = &cfg
	if trial != nil {
		g.tuned = [2]shaper.Rate{trial.speeds[0].Rate, trial.speeds[1].Rate}
	}
	g.mu.Unlock()
	for d, l := range g.loops {
		l.do(func(now shaper.Instant) {
			// A direction that is off sends no heartbeats, and the kernel then leaves it alone.
			if diverts[d] != l.diverts {
				l.diverts = diverts[d]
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
