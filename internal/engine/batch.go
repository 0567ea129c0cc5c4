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
// A sparse packet or a stream's does not wait for a long batch to be due, but leaves at once. In the download that is enough, as
// the LAN is faster than the line. In the upload it still waits in the modem, so batches beside it are shorter. L4S would take one for a queue.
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
	switch sparse, stream := s.queue.LastPrompt(); {
	case now.Sub(s.queue.LastL4S()) < mindsFor:
		return Batch
	case s.direction == track.Upload && now.Sub(max(sparse, stream)) < mindsFor:
		return min(s.batch.long, longBatch/2)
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

// hurry keeps a sparse packet or a stream's from waiting for a long batch to be due. It cannot help one that waits for its device.
func (s *side) hurry(due shaper.Instant) shaper.Instant {
	if s.batch.early > 0 && s.queue.Due() == 0 && (s.queue.StreamWaits() || s.queue.SparseWaits()) {
		return due.Add(-s.batch.early)
	}
	return due
}
