package gateway

import (
	"sync"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/monitor"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

const (
	// statusLife bounds how often readers, however many, take a turn from the packet loops.
	statusLife = 200 * time.Millisecond

	// A loop keeps up if it has CPU to spare and has not been overrun lately.
	busyCPU       = 0.9
	overrunMemory = 10 * time.Second

	// A device is overrun only when it is full, and then it has more than this to read.
	leastOverrun shaper.Bytes = 32 << 10
)

// report is the last status, and what has to be remembered between two. Its lock is held while the kernel's counters are read.
type report struct {
	mu    sync.Mutex
	gauge gauge.Gauge

	last    status.Status
	taken   time.Time
	cfg     *conf.Config // that it was taken under
	detour  attachment
	ordered int

	kernel  [2]tunnel.Missed // as last read
	askedAt shaper.Bytes     // that had come by then

	retired  [2]tunnel.Missed // by earlier detours
	overrun  [2]time.Time     // when overruns last rose
	overruns [2]uint64
}

func (r *report) missed(detour attachment) [2]tunnel.Missed {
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

// retire keeps a detour's counts. No status reads it afterwards.
func (g *Gateway) retire(detour attachment) {
	r := &g.report
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = r.missed(detour)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.detour = nil
}

// Status returns a recent snapshot, which the caller must not change.
func (g *Gateway) Status() status.Status {
	r := &g.report
	r.mu.Lock()
	defer r.mu.Unlock()
	if state := g.state(); time.Since(r.taken) >= statusLife || state.cfg != r.cfg || state.detour != r.detour || state.ordered != r.ordered {
		r.last = g.counters(&state, 0)
		r.gauge.Describe(&r.last)
		g.describeChores(&r.last, &state)
		r.taken, r.cfg, r.detour, r.ordered = time.Now(), state.cfg, state.detour, state.ordered
	}
	return r.last
}

// read gives the gauge a reading, and returns the status with it.
func (g *Gateway) read() status.Status {
	r := &g.report
	r.mu.Lock()
	defer r.mu.Unlock()
	state := g.state()
	s := g.counters(&state, leastOverrun)
	r.gauge.Read(&s)
	r.gauge.Describe(&s)
	return s
}

// Access says whom the monitor may answer.
func (g *Gateway) Access() monitor.Access {
	state := g.state()
	access := monitor.Access{Names: state.cfg.Monitor.Names, FromWAN: state.cfg.Monitor.FromWAN, WAN: state.wan}
	if state.detour != nil {
		access.WAN = state.detour.Site().Link
	}
	return access
}

// counters reads the engine and the loops, and the kernel too if so many bytes have come since it was last asked.
func (g *Gateway) counters(state *current, askAfter shaper.Bytes) status.Status {
	var snapshot *engine.Snapshot
	var download, upload shaper.Bytes
	g.core.use(func(e *engine.Engine, now shaper.Instant) {
		snapshot = e.Snapshot(now)
		download, _ = e.Carried(track.Download)
		upload, _ = e.Carried(track.Upload)
	})
	s := snapshot.Status(state.names.of)
	s.Interface, s.Version, s.Shaping, s.UptimeSeconds = state.wan, g.version, state.detour != nil, time.Since(g.started).Seconds()
	for _, p := range state.problems {
		s.Note(p)
	}
	r := &g.report
	if download+upload-r.askedAt >= askAfter {
		r.kernel, r.askedAt = r.missed(state.detour), download+upload
	}
	missed := r.kernel
	for d, out := range s.Directions() {
		l := g.loops[d]
		l.do(func(shaper.Instant) { out.RefusedPackets, out.CPU, out.Unread = l.refused, l.cpu, l.unread.waits() })
		out.BypassedPackets, out.OverrunPackets = missed[d].Bypassed, missed[d].Overrun
		if out.OverrunPackets > r.overruns[d] {
			r.overrun[d], r.overruns[d] = time.Now(), out.OverrunPackets
		}
		out.KeepsUp = out.CPU < busyCPU && time.Since(r.overrun[d]) > overrunMemory
	}
	return s
}
