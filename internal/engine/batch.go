package engine

import (
	"time"

	"confucius-gw/shaper"
)

// Waking up costs more than moving a packet, so packets leave in batches, ahead of their time.
const (
	// Batch is the usual length of one. A fast line gets this much per wake-up, and a slow one single packets.
	Batch = 250 * time.Microsecond

	// While nothing minds, a batch is as long as these allow. The last keeps it well under CoDel's target.
	longBatch                   = 2 * time.Millisecond
	longBatchSize  shaper.Bytes = 256 << 10
	longBatchInRTT              = 50

	twoPackets shaper.Bytes = 3000

	// mindsFor is how long a packet that minds delay is taken as a sign of more.
	mindsFor = time.Second
)

// batcher says how far ahead of the line's clock packets may leave.
//
// Streams and L4S always mind a long batch. A sparse packet does not wait for one to be due, but leaves at once. In the download
// that is enough, as the LAN is faster than the line. In the upload it would still wait in the modem, so there it minds too.
type batcher struct {
	long  time.Duration  // at this rate
	ends  shaper.Instant // the present one, by the line's clock
	early time.Duration  // how much longer than usual it is
}

func (b *batcher) setRate(rate shaper.Rate, rtt time.Duration) {
	b.long = max(min(longBatch, rate.TimeFor(longBatchSize), rtt/longBatchInRTT), Batch)
	if rate.BytesIn(b.long) < twoPackets { // it would save nothing
		b.long = Batch
	}
}

func (p *Pipeline) batchLength(now shaper.Instant) time.Duration {
	sparse, stream := p.main.queue.LastPrompt()
	if now.Sub(stream) < mindsFor || p.Direction == Upload && now.Sub(sparse) < mindsFor {
		return Batch
	}
	return p.batch.long
}

// takeAt returns the time at which the line's next packet counts as leaving, if it may leave now.
func (p *Pipeline) takeAt(now shaper.Instant) (at shaper.Instant, may bool) {
	due := p.main.due()
	switch {
	case due <= p.batch.ends:
	case due <= now.Add(Batch):
		length := p.batchLength(now)
		p.batch.ends, p.batch.early = now.Add(length), length-Batch
	default:
		return now, due != shaper.Never && p.lineDue() <= now.Add(Batch)
	}
	return max(now, due), true
}

// lineDue returns when the line's next packet should leave.
func (p *Pipeline) lineDue() shaper.Instant {
	due := p.main.due()
	if due != shaper.Never && p.batch.early > 0 && p.main.queue.SparseWaits() {
		return due.Add(-p.batch.early)
	}
	return due
}
