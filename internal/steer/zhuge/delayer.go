package zhuge

import (
	"math"
	"math/rand/v2"
	"time"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// MaxHold caps how long a packet of feedback is held.
const MaxHold = time.Second

const (
	// An upload packet is feedback if it is a bare TCP ACK, or UDP of at most maxFeedback bytes
	// in a flow whose download is at least lopsided times its upload.
	maxFeedback = 100
	lopsided    = 5

	// The paper's hold tells of delay above warnFrom, and is at most maxWarning, as in the authors' simulator.
	// More of either lengthens Copa's stalls: a pause in its acknowledgements keeps the news from its encoder.
	warnFrom   = 100 * time.Millisecond
	maxWarning = 10 * time.Millisecond
)

// delayer holds one flow's feedback: briefly to warn of a growing queue, and for longer to drain a deep one.
type delayer struct {
	forecast time.Duration // the latest
	load     float64       // the part of its share that the flow used in the window before that
	fresh    shaper.Instant

	deltas  [32]time.Duration
	count   uint
	tokens  time.Duration
	warning time.Duration
	drain   drain

	acked, release shaper.Instant // when the last feedback came, and when it leaves
	down, up       shaper.Bytes   // recent traffic
}

// foretold is the paper's Algorithm 1.
func (d *delayer) foretold(delay time.Duration, size shaper.Bytes, share shaper.Rate, now shaper.Instant) {
	d.load = d.loadAt(now) + float64(share.TimeFor(size))/float64(window)
	delta := max(delay, warnFrom) - max(d.forecast, warnFrom)
	d.forecast, d.fresh = delay, now
	d.deltas[d.count%uint(len(d.deltas))] = max(delta, 0)
	d.count++
	d.tokens = min(d.tokens+max(-delta, 0), maxWarning)
	if d.down += size; d.down > 256<<10 {
		d.down, d.up = d.down/2, d.up/2
	}
}

func (d *delayer) loadAt(now shaper.Instant) float64 {
	return d.load * math.Exp(-float64(now.Sub(d.fresh))/float64(window))
}

// hold returns when an upload packet may leave.
func (d *delayer) hold(p *sched.Packet, now shaper.Instant, random *rand.Rand) shaper.Instant {
	payload := len(p.Data) - int(p.Info.Payload)
	d.up = min(d.up+shaper.Bytes(payload), 256<<10)
	if payload > maxFeedback || payload > 0 && (p.Info.Protocol == classify.TCP || d.down < lopsided*d.up) {
		return now
	}
	// A forecast lapses as the queue that it spoke of drains, so no hold outlives its cause.
	queue, elapsed := max(d.forecast-now.Sub(d.fresh), 0), now.Sub(d.acked)
	d.warn(queue, elapsed, random)
	d.drain.update(queue, d.loadAt(now), elapsed)
	d.acked, d.release = now, max(d.release, now.Add(min(d.warning+d.drain.hold, MaxHold)))
	return d.release
}

// warn is the paper's Algorithm 2, with max for min in its first line.
func (d *delayer) warn(queue, elapsed time.Duration, random *rand.Rand) {
	delta := d.deltas[random.IntN(len(d.deltas))]
	spent := min(delta, d.tokens)
	d.tokens -= spent
	d.warning = min(max(d.warning-elapsed, 0)+delta-spent, maxWarning, max(queue-warnFrom, 0))
}
