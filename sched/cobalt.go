package sched

import (
	"math"
	"time"

	"confucius-gw/shaper"
)

const (
	blueIncrease = 1.0 / 256
	blueDecrease = 1.0 / 4096

	// A drop in a flow's first windows is often a tail loss, which costs a timeout. So AQM spares
	// the first spareAlways bytes, and up to spareEarly within spareIntervals of the start.
	spareAlways    shaper.Bytes = 48 << 10
	spareEarly     shaper.Bytes = 256 << 10
	spareIntervals              = 10

	// A stream answers delay, and a loss would cost it a frame. So one in good standing is spared a wait
	// up to the top bound, unless its queue has not been empty for standingAfter.
	standingAfter = 2500 * time.Millisecond

	// A download slows once for all the losses of a window. So its first patientSignals come one to a window:
	// more would only have to be sent again. A stream that the guard could not slow needs them all.
	patientSignals = 10

	// A drop that a promised packet was spared falls on one in owedSpread of the next arrivals.
	// The very next would always be the first of a frame.
	owedSpread = 8
)

// aqmLimits is COBALT's tuning for one tin.
type aqmLimits struct {
	target, interval, mtuTime time.Duration
}

func newAQMLimits(cfg *Config, rate shaper.Rate) aqmLimits {
	l := aqmLimits{mtuTime: rate.TimeFor(mtu)}
	l.target = max(cfg.RTT/20, l.mtuTime*3/2)
	l.interval = max(cfg.RTT+l.target-cfg.RTT/20, 2*l.target)
	if cfg.Kind == Classes {
		l.target = max(l.target, cfg.RTT) // a flow can show its appetite only if it may build a queue
	}
	return l
}

// cobalt is one flow's CoDel and BLUE.
type cobalt struct {
	due      shaper.Instant // of CoDel's next signal
	last     shaper.Instant // of its last one
	blueAt   shaper.Instant
	blue     float32 // BLUE's drop probability
	count    int32
	dropping bool
}

func (c *cobalt) advance(from shaper.Instant, l *aqmLimits) {
	c.due = from.Add(time.Duration(float64(l.interval) / math.Sqrt(float64(max(c.count, 1)))))
}

// signal reports whether CoDel signals on a packet. While the flow behaves, its count winds
// down at the pace at which it went up.
func (c *cobalt) signal(late bool, l *aqmLimits, now shaper.Instant) bool {
	if !late || !c.dropping {
		for c.count > 0 && now >= c.due {
			c.count--
			c.advance(c.due, l)
		}
		if c.dropping = late; late {
			c.count = max(c.count, 1)
			c.advance(now, l)
		}
		return false
	}
	if now < c.due {
		return false
	}
	c.count, c.last = min(c.count+1, 1<<24), now
	c.advance(max(c.due, now.Add(-l.interval)), l)
	return true
}

// awaitsAnswer reports whether p was sent before the last signal could have been heard.
func (c *cobalt) awaitsAnswer(p *Packet) bool {
	return c.dropping && p.queued < c.last && c.count < patientSignals && c.blue == 0
}

func (c *cobalt) overflowed(l *aqmLimits, now shaper.Instant) {
	if since := now.Sub(c.blueAt); since > l.target {
		// Overflows come in batches, so one that soon follows another stands for all the time between.
		steps := float32(1)
		if since < l.interval {
			steps = float32(since / l.target)
		}
		c.blue, c.blueAt = min(c.blue+steps*blueIncrease, 1), now
	}
	c.dropping, c.due, c.count = true, now, max(c.count, 1)
}

func (c *cobalt) emptied(l *aqmLimits, now shaper.Instant) {
	if c.blue > 0 && now.Sub(c.blueAt) > l.target {
		c.blue, c.blueAt = max(c.blue-blueDecrease, 0), now
	}
	c.dropping = false
}

// judge applies AQM to a packet just taken from f. It marks rather than drops where it may,
// and never drops a queue's last packet.
func (t *tin) judge(f *flow, p *Packet, now shaper.Instant) (cause Cause, drop bool) {
	if t.s.cfg.Kind == FIFO {
		return 0, false
	}
	limit := max(t.aqm.target, 4*t.aqm.mtuTime)
	if t.s.cfg.Ingress {
		limit = max(limit, 2*time.Duration(t.bulk)*t.aqm.mtuTime)
	}
	// With a window of a few packets, TCP needs a couple of them queued to keep its share after a loss.
	late := now.Sub(p.queued) > limit && f.bytes >= 2*p.Wire && !t.spares(f, p, now)
	switch c := &f.cobalt; {
	case late && f.age != light && !f.standing.wasStream() && c.awaitsAnswer(p):
		return 0, false
	case c.signal(late, &t.aqm, now):
		f.standing.signalled()
		if p.Info.MarkCE(p.Data) {
			t.stats.Marks++
			return 0, false
		}
		cause = DropCoDel
	case c.blue > 0 && float32(t.s.random.Uint64()>>40) < c.blue*(1<<24):
		cause = DropBLUE
	default:
		return 0, false
	}
	if p.Promised != 0 && now >= p.Promised && f.head != nil {
		f.owed = min(f.owed+1, 64)
		return 0, false
	}
	return cause, f.head != nil
}

// spares reports whether CoDel leaves f alone: it has only just begun, it is a stream, or the guard has it in hand.
func (t *tin) spares(f *flow, p *Packet, now shaper.Instant) bool {
	if f.age == light {
		return false
	}
	s, sent := &f.standing, f.sent-f.startSent
	stream := s.good() && !p.Info.IsTCP() && now.Sub(s.emptied) < standingAfter &&
		float64(now.Sub(p.queued)) < boundTop*float64(t.s.cfg.Guard)
	return s.inHandover() || stream || sent < spareAlways ||
		sent < spareEarly && now.Sub(f.started) < spareIntervals*t.aqm.interval
}
