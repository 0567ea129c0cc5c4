package engine

import (
	"time"

	"confucius-gw/internal/track"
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

func (s *side) batchLength(now shaper.Instant) time.Duration {
	sparse, stream := s.queue.LastPrompt()
	if now.Sub(stream) < mindsFor || s.direction == track.Upload && now.Sub(sparse) < mindsFor {
		return Batch
	}
	return s.batch.long
}

// takeAt returns the time at which a packet that is due then counts as leaving, if it may leave now.
func (s *side) takeAt(due, now shaper.Instant) (at shaper.Instant, may bool) {
	switch {
	case due <= s.batch.ends:
	case due <= now.Add(Batch):
		length := s.batchLength(now)
		s.batch.ends, s.batch.early = now.Add(length), length-Batch
	default:
		return now, s.hurry(due) <= now.Add(Batch)
	}
	return max(now, due), true
}

// due returns when the next packet should leave.
func (s *side) due() shaper.Instant { return s.hurry(max(s.queue.Due(), s.free())) }

// hurry keeps a sparse packet from waiting for a long batch to be due.
func (s *side) hurry(due shaper.Instant) shaper.Instant {
	if due != shaper.Never && s.batch.early > 0 && s.queue.SparseWaits() {
		return due.Add(-s.batch.early)
	}
	return due
}
