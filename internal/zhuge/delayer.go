package zhuge

import (
	"math/rand/v2"
	"time"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// MaxHold caps how long a packet of feedback is held. Longer holds made Copa's stalls worse.
const MaxHold = 100 * time.Millisecond

const (
	// An upload packet is feedback if it is a bare TCP ACK, or UDP of at most maxFeedback bytes
	// in a flow whose download is at least lopsided times its upload.
	maxFeedback = 100
	lopsided    = 5
)

// delayer passes a flow's delay on by holding its feedback.
type delayer struct {
	excess  time.Duration // the last forecast, above the ripple
	fresh   shaper.Instant
	deltas  [32]time.Duration
	count   uint
	tokens  time.Duration
	release shaper.Instant // of the last packet held

	down, up shaper.Bytes // recent traffic
}

// foretold is the paper's Algorithm 1.
func (d *delayer) foretold(delay time.Duration, size shaper.Bytes, now shaper.Instant) {
	excess := max(delay-ripple, 0)
	delta := excess - d.excess
	d.excess, d.fresh = excess, now
	d.deltas[d.count%uint(len(d.deltas))] = max(delta, 0)
	d.count++
	d.tokens = min(d.tokens+max(-delta, 0), MaxHold)
	if d.down += size; d.down > 256<<10 {
		d.down, d.up = d.down/2, d.up/2
	}
}

// hold is the paper's Algorithm 2, with max for min in its first line. It returns when the packet may leave.
func (d *delayer) hold(p *sched.Packet, now shaper.Instant, random *rand.Rand) shaper.Instant {
	payload := len(p.Data) - int(p.Info.Payload)
	d.up = min(d.up+shaper.Bytes(payload), 256<<10)
	if payload > maxFeedback || payload > 0 && (p.Info.Protocol == classify.TCP || d.down < lopsided*d.up) {
		return now
	}
	delta := d.deltas[random.IntN(len(d.deltas))]
	spent := min(delta, d.tokens)
	d.tokens -= spent
	hold := max(d.release.Sub(now), 0) + delta - spent

	// A forecast lapses as the queue that it spoke of drains, so no hold outlives its cause.
	standing := max(d.excess-now.Sub(d.fresh), 0)
	hold = min(max(hold, standing), 2*standing, MaxHold)
	d.release = max(d.release, now.Add(hold))
	return d.release
}
