package engine

import (
	"slices"

	"confucius-gw/conf"
	"confucius-gw/internal/domain"
	"confucius-gw/internal/line/wifi"
	"confucius-gw/internal/policy"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Apply changes the config and keeps every packet, in order. A flow that the change does not concern notices nothing.
// Only a new setting of the scheduler itself rebuilds a direction's queues, and connections keep their roles even then.
// While tuning, the line is probed at fixed rates too.
func (e *Engine) Apply(cfg conf.Config, tuning bool, now shaper.Instant) {
	before := e.policy
	e.config, e.policy = cfg, policy.New(cfg, &e.household, &e.hasher)
	for c := range e.conns.All() {
		c.Settled = false
		if e.policy.LooksBehindNAT() != before.LooksBehindNAT() {
			c.AskAt = 0
		}
	}
	e.devices.Reidentify(e.policy.Identify)
	for _, d := range e.devices.All() {
		d.Terms = e.policy.TermsOf(d)
	}
	if !e.policy.NeedsDomains() {
		e.domains = nil
	} else {
		if e.domains == nil {
			e.domains = domain.NewReader()
		}
		e.domains.SetRules(cfg.Rules)
	}
	e.zhuge.SetExtension(cfg.Zhuge.TWCCExtension)
	if !cfg.FollowWiFi || !e.policy.Diverts(track.Download) {
		e.wifi = nil
	} else if e.wifi == nil {
		e.wifi = wifi.New()
		e.wifi.SetLine(e.Rate(track.Download))
	}
	e.line.Tuning = tuning
	e.line.Configure(&cfg)
	for _, d := range track.Directions {
		e.applyTo(d, now)
	}

	// Whatever is no longer to be held must go before its flow's next packet comes.
	if before != nil && !slices.Equal(cfg.Zhuge.Hosts, before.Config.Zhuge.Hosts) {
		e.releaseFeedback(now, shaper.Never)
	}
	e.pacing = e.policy.Paces()
	if !e.pacing {
		e.gate.out = e.pacer.Flush(e.gate.out, now)
	}
	e.leaveGate(nil, now)
}

// Keep puts leases and orders in force, as Apply does a config. It keeps the maps and slices.
func (e *Engine) Keep(h policy.Household, now shaper.Instant) {
	e.household = h
	e.Apply(e.config, e.line.Tuning, now)
}

func (e *Engine) applyTo(d track.Direction, now shaper.Instant) {
	s, next := &e.sides[d], e.policy.Of(d)
	before := s.settings
	s.direction, s.settings = d, next
	rate := next.Speed.Rate
	if next.Speed.Mode == conf.Auto {
		rate = next.MaxRate
		if before != nil && before.Speed.Mode == conf.Auto {
			rate = e.Rate(d) // the search goes on from where it is
		}
	}
	if before != nil && next.Queue == before.Queue {
		if rate != e.Rate(d) || next.Speed.Mode != before.Speed.Mode {
			e.SetRate(d, rate, now)
		}
		s.now = now
		s.queue.Relabel(now, func(p *sched.Packet) { e.label(p) })
		return
	}
	var waiting []*sched.Packet
	if before != nil {
		s.queue.Drain(now, func(p *sched.Packet) { waiting = append(waiting, p) })
	}
	s.queue = sched.New(next.Queue, e.discard)
	e.SetRate(d, rate, now)
	for _, p := range waiting {
		e.label(p)
		s.put(p, now)
	}
}

// SetRate changes a direction's rate.
func (e *Engine) SetRate(d track.Direction, rate shaper.Rate, now shaper.Instant) {
	e.sides[d].rate = rate
	if d == track.Download {
		rate = e.line.Left(rate)
		e.pacer.SetRate(rate, now)
		if e.wifi != nil {
			e.wifi.SetLine(rate)
		}
	}
	e.sides[d].setRate(rate, now)
}

// Rate returns a direction's rate.
func (e *Engine) Rate(d track.Direction) shaper.Rate { return e.sides[d].rate }

// Diverts reports whether a direction is to pass through the gateway.
func (e *Engine) Diverts(d track.Direction) bool { return e.policy.Diverts(d) }
