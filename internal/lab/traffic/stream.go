package traffic

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"confucius-gw/shaper"
)

const (
	// FrameTime is the time between a model's frames.
	FrameTime = time.Second / 60

	// Late is the frame delay beyond which a viewer sees a stall, as in the Confucius paper.
	Late = 190 * time.Millisecond

	packetSize = 1200
	minBitrate = 150 * shaper.Kbit
	pumpEvery  = 2 * time.Millisecond

	// catchUp is the time over which the encoder makes up for frames that wait at the sender.
	catchUp = 500 * time.Millisecond
)

// Controller names a stream's congestion control.
type Controller string

// The controllers.
const (
	Copa Controller = "copa" // a model of Copa's default mode, over UDP
	GCC  Controller = "gcc"  // pion's over plain RTP, fed so as to avoid its two weaknesses
	Pion Controller = "pion" // the same, fed every packet
	BBR  Controller = "bbr"  // the kernel's, over TCP

	Chromium Controller = "chromium" // a WebRTC call between two real browsers
)

// Stream is video. A model sends 60 frames a second, each again until it arrives, and a browser 30.
// A frame is shown only after the one before it.
type Stream struct {
	Meter

	mu     sync.Mutex
	frames []frame

	// Only a browser has these.
	film    *filmLog
	counts  Counts
	failure func() error
}

// Counts returns what the receiving browser has counted, a quarter of a second ago at most.
func (s *Stream) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

// Err says why a browser's call has ended, if it has.
func (s *Stream) Err() error {
	if s.failure == nil {
		return nil
	}
	return s.failure()
}

type frame struct {
	captured, complete time.Time
	lasts              time.Duration
	missing            int
	got                []bool
}

// Stream starts a stream of at most the given bitrate.
func (p Path) Stream(ctx context.Context, c Controller, most shaper.Rate) (*Stream, error) {
	s := &Stream{}
	switch c {
	case Copa:
		return s, startCopa(ctx, p, s, most)
	case GCC:
		return s, startGCC(ctx, p, s, most, 5500*time.Microsecond)
	case Pion:
		return s, startGCC(ctx, p, s, most, 0)
	case BBR:
		return s, startBBR(ctx, p, s, most)
	case Chromium:
		s.film = &filmLog{transit: p.Delay}
		return s, startCall(ctx, p, s, most)
	}
	return nil, fmt.Errorf("%q is not a controller; use copa, gcc, pion, bbr or chromium", c)
}

// piece is one packet's worth of a frame.
type piece struct {
	frame       uint32
	index, size uint16
}

func (p piece) put(b []byte) {
	binary.BigEndian.PutUint32(b, p.frame)
	binary.BigEndian.PutUint16(b[4:], p.index)
}

// frameSize is what the encoder makes of a frame's time at a bitrate, less a part of what is still unsent.
func frameSize(bitrate shaper.Rate, unsent shaper.Bytes) shaper.Bytes {
	return max(bitrate-shaper.RateOf(unsent, catchUp), minBitrate).BytesIn(FrameTime)
}

// capture adds a frame, cut into pieces of equal size.
func (s *Stream) capture(now time.Time, size, most shaper.Bytes) []piece {
	s.mu.Lock()
	defer s.mu.Unlock()
	pieces := make([]piece, (size+most-1)/most)
	for i := range pieces {
		pieces[i] = piece{uint32(len(s.frames)), uint16(i), uint16(int(size) / len(pieces))}
	}
	s.frames = append(s.frames, frame{captured: now, lasts: FrameTime, missing: len(pieces), got: make([]bool, len(pieces))})
	return pieces
}

// receive notes the arrival of a piece, which starts with its header.
func (s *Stream) receive(b []byte, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, index := &s.frames[binary.BigEndian.Uint32(b)], binary.BigEndian.Uint16(b[4:])
	if !f.got[index] {
		s.add(len(b))
		f.got[index], f.missing, f.complete = true, f.missing-1, now
	}
}

// Frames returns the delay from capture to display of the frames captured in a span of time.
// One that has not been shown yet has the delay that it has had so far.
func (s *Stream) Frames(from, to time.Time) []Sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	var shown time.Time
	frames := s.frames
	if s.film != nil {
		frames = s.film.asFrames(time.Now())
	}
	samples := make([]Sample, len(frames))
	for i, f := range frames {
		if f.missing > 0 {
			shown = time.Now()
		} else if f.complete.After(shown) {
			shown = f.complete
		}
		samples[i] = Sample{f.captured, shown.Sub(f.captured), f.lasts}
	}
	return within(samples, from, to)
}

// Stall returns how long the frames were late.
func Stall(frames []Sample) (stall time.Duration) {
	for _, f := range frames {
		if f.Delay > Late {
			stall += f.Lasts
		}
	}
	return stall
}

// outbox is a sender's pieces that wait to be paced out. Those to be sent again go first.
type outbox struct {
	again, fresh []piece
	bytes        shaper.Bytes
	next         time.Time
}

func (o *outbox) add(to *[]piece, pieces ...piece) {
	for _, p := range pieces {
		*to = append(*to, p)
		o.bytes += shaper.Bytes(p.size)
	}
}

// take returns the next piece if the pace allows one.
func (o *outbox) take(now time.Time, pace shaper.Rate) (p piece, ok bool) {
	from := &o.again
	if len(*from) == 0 {
		from = &o.fresh
	}
	if len(*from) == 0 || o.next.After(now) {
		return p, false
	}
	p, *from = (*from)[0], (*from)[1:]
	o.bytes -= shaper.Bytes(p.size)
	if earliest := now.Add(-2 * pumpEvery); o.next.Before(earliest) {
		o.next = earliest
	}
	o.next = o.next.Add(pace.TimeFor(shaper.Bytes(p.size)))
	return p, true
}
