package gateway

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/monitor"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

const (
	// statusLife bounds how often readers, however many, take a turn from the packet loops.
	statusLife = 200 * time.Millisecond

	// A loop keeps up if it has CPU to spare and has not been overrun lately.
	busyCPU       = 0.9
	overrunMemory = 10 * time.Second
)

// report is the last status, and what has to be remembered between two.
type report struct {
	last     status.Status
	taken    time.Time
	retired  [2]tunnel.Missed // by earlier detours
	overrun  [2]time.Time     // when overruns last rose
	overruns [2]uint64
	onLAN    map[classify.Key]classify.Key
}

func (r *report) missed(detour *tunnel.Detour) [2]tunnel.Missed {
	sum := r.retired
	if detour != nil {
		download, upload, _ := detour.Missed() // a counter that cannot be read is of a device that is gone
		for d, m := range []tunnel.Missed{download, upload} {
			sum[d].Bypassed += m.Bypassed
			sum[d].Overrun += m.Overrun
		}
	}
	return sum
}

func (r *report) retire(detour *tunnel.Detour) { r.retired, r.taken = r.missed(detour), time.Time{} }

// Status returns a recent snapshot, which the caller must not change.
func (g *Gateway) Status() status.Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	r := &g.report
	if time.Since(r.taken) >= statusLife {
		s := g.counters()
		g.gauge.Describe(&s)
		g.showOnLAN(&s)
		r.last, r.taken = s, time.Now()
	}
	return r.last
}

// History returns the graphs' points from a time on.
func (g *Gateway) History(from time.Time) history.Graphs { return g.history.Since(from, time.Now()) }

// Access says whom the monitor may answer.
func (g *Gateway) Access() monitor.Access {
	g.mu.Lock()
	defer g.mu.Unlock()
	access := monitor.Access{Names: g.cfg.Monitor.Names, FromWAN: g.cfg.Monitor.FromWAN, WAN: g.wan}
	if g.detour != nil {
		access.WAN = g.detour.Site().Link
	}
	return access
}

// showOnLAN writes flows with their devices' own addresses. It asks conntrack once for each flow while that stays listed.
func (g *Gateway) showOnLAN(s *status.Status) {
	earlier := g.report.onLAN
	g.report.onLAN = map[classify.Key]classify.Key{}
	onLAN := func(download classify.Key) classify.Key {
		key, known := earlier[download]
		if !known {
			key, known = g.resolver.OnLAN(download)
		}
		if known {
			g.report.onLAN[download] = key
		}
		return key
	}
	for i, f := range s.Download.Flows {
		s.Download.Flows[i].LANFlow = onLAN(f.Key).String()
	}
	for i, f := range s.Upload.Flows {
		key := onLAN(f.Key.Reverse())
		s.Upload.Flows[i].LANFlow = key.Reverse().String()
	}
	for i, c := range s.Calls {
		s.Calls[i].Flow = onLAN(c.Key).String()
	}
}

// counters reads the loops and the kernel.
func (g *Gateway) counters() status.Status {
	r := &g.report
	g.leases.Refresh(g.cfg.Monitor.Leases, time.Now())
	s := status.Status{Interface: g.wan, Version: g.version, Shaping: g.detour != nil, UptimeSeconds: time.Since(g.started).Seconds()}
	s.Problems = append([]status.Problem{}, g.problems...)
	missed := r.missed(g.detour)
	for d, out := range s.Directions() {
		var snapshot engine.Snapshot
		var refused uint64
		var cpu float64
		l := g.loops[d]
		l.do(func(now shaper.Instant) { snapshot, refused, cpu = l.pipe.Snapshot(now), l.refused, l.cpu })
		*out = snapshot.NamedStatus(g.leases.Name)
		out.RefusedPackets, out.CPU = refused, cpu
		out.BypassedPackets, out.OverrunPackets = missed[d].Bypassed, missed[d].Overrun
		if out.OverrunPackets > r.overruns[d] {
			r.overrun[d], r.overruns[d] = time.Now(), out.OverrunPackets
		}
		out.KeepsUp = cpu < busyCPU && time.Since(r.overrun[d]) > overrunMemory
	}
	g.features.Describe(&s, &g.cfg, poll.Now())
	return s
}
