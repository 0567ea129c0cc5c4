package twoway

import (
	"confucius-gw/internal/steer/zhuge"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Watcher sees download packets, and keeps none.
type Watcher struct{ shared }

// Queue is the one that a download packet is about to join.
type Queue interface {
	Ahead(*sched.Packet) zhuge.Queue
}

// SetRate is told the download's rate.
func (w *Watcher) SetRate(rate shaper.Rate, now shaper.Instant) { w.pacer.SetRate(rate, now) }

// Arrived is called as a packet comes from the ISP.
func (w *Watcher) Arrived(p *sched.Packet, labels Labels, q Queue, now shaper.Instant) {
	w.tap.Observe(p, now)
	if w.pacing {
		w.pacer.Arrived(p, now)
	}
	if labels.Helped {
		w.zhuge.Foretell(p, q.Ahead(p), now)
	}
}

// Left is called as a packet goes on to the LAN.
func (w *Watcher) Left(p *sched.Packet, now shaper.Instant) {
	w.handshakes.Left(p, false, now)
	if p.Foretold != 0 {
		w.zhuge.Departed(p, now)
	}
}

// Dropped is called for a packet that will not.
func (w *Watcher) Dropped(p *sched.Packet) {
	if p.Foretold != 0 {
		w.zhuge.Dropped(p)
	}
}
