package traffic

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"confucius-gw/shaper"
)

const (
	copaDelta     = 0.5
	copaHeader    = 5 // a marker and a packet number; an acknowledgement is just that
	minWindow     = 4
	initialWindow = 10
)

// copa is the default mode of Copa (Arun and Balakrishnan, NSDI 2018). Its window counts full packets.
type copa struct {
	window, velocity float64
	srtt, minRTT     time.Duration
	recent           []Sample // rising round trips, so the first is the standing one
	startup          bool

	judged    time.Time
	judgedAt  float64 // the window then
	direction float64
	streak    int

	peak, lastPeak float64 // packets in flight, in this round trip and the last
}

func (c *copa) rate() shaper.Rate { return shaper.RateOf(shaper.Bytes(c.window*packetSize), c.srtt) }

func (c *copa) used() float64 { return max(c.peak, c.lastPeak) }

func (c *copa) acked(rtt time.Duration, packets float64, now time.Time) {
	if c.minRTT == 0 {
		c.srtt, c.minRTT = rtt, rtt
	}
	c.srtt, c.minRTT = c.srtt+(rtt-c.srtt)/8, min(c.minRTT, rtt)
	for len(c.recent) > 0 && c.recent[len(c.recent)-1].Delay >= rtt {
		c.recent = c.recent[:len(c.recent)-1]
	}
	for c.recent = append(c.recent, Sample{At: now, Delay: rtt}); now.Sub(c.recent[0].At) > c.srtt/2; {
		c.recent = c.recent[1:]
	}
	standing := c.recent[0].Delay

	// The target is 1/(δ × queueing delay) packets a second.
	direction := 1.0
	if c.window*copaDelta*float64(standing-c.minRTT) > float64(standing) {
		direction, c.startup = -1, false
	}
	if direction != c.direction && c.velocity > 1 {
		c.velocity, c.streak = 1, 0
	}
	step := packets * min(c.velocity/(copaDelta*c.window), 1)
	if c.startup {
		step = packets
	}
	// As in Linux's TCP, the window grows only if it was filled, or in slow start half filled.
	c.startup = c.startup && c.window < 2*max(c.used(), initialWindow)
	if direction < 0 || c.startup || c.window <= c.used()+1 {
		c.window = max(c.window+direction*step, minWindow)
	}
	if now.Sub(c.judged) >= c.srtt {
		c.judge(now)
	}
}

// judge doubles the velocity once the window has moved one way for three round trips.
func (c *copa) judge(now time.Time) {
	if !c.startup && c.window > c.used()+2 {
		c.window = max((c.window+c.used()+1)/2, minWindow) // what goes unused lapses (RFC 2861)
	}
	direction := 1.0
	if c.window < c.judgedAt {
		direction = -1
	}
	if c.streak++; direction != c.direction || c.window == c.judgedAt {
		c.velocity, c.streak = 1, 0
	} else if c.streak >= 3 {
		c.velocity = min(2*c.velocity, c.window)
	}
	c.direction, c.judged, c.judgedAt, c.peak, c.lastPeak = direction, now, c.window, 0, c.peak
}

type inFlight struct {
	piece
	number uint32
	sent   time.Time
}

type copaSender struct {
	mu sync.Mutex
	copa
	outbox
	socket endpoint
	flight []inFlight
	flying shaper.Bytes
	number uint32
	heard  time.Time
	buf    [copaHeader + packetSize]byte
}

func startCopa(ctx context.Context, p Path, stream *Stream, most shaper.Rate) error {
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return err
	}
	receiver, sender := roles(p, client, server)
	s := &copaSender{socket: sender, copa: copa{window: initialWindow, velocity: 1, srtt: 100 * time.Millisecond, startup: true}}
	s.buf[0] = 0x40 // as QUIC's short header
	go receiver.receive(func(b []byte, now time.Time) {
		receiver.send(b[:copaHeader])
		stream.receive(b[copaHeader:], now)
	})
	go sender.receive(func(b []byte, now time.Time) {
		s.step(now, func() { s.ack(binary.BigEndian.Uint32(b[1:]), now) })
	})
	go every(ctx, pumpEvery, func(now time.Time) { s.step(now, func() { s.timeOut(now) }) })
	go every(ctx, FrameTime, func(now time.Time) {
		s.step(now, func() { s.add(&s.fresh, stream.capture(now, frameSize(min(s.rate(), most), s.bytes), packetSize)...) })
	})
	return nil
}

// step makes a change, then sends what the window and the pace allow.
func (s *copaSender) step(now time.Time, change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	for float64(s.flying) < s.window*packetSize {
		p, ok := s.take(now, 2*s.rate())
		if !ok {
			break
		}
		s.number++
		binary.BigEndian.PutUint32(s.buf[1:], s.number)
		p.put(s.buf[copaHeader:])
		s.flight, s.flying = append(s.flight, inFlight{p, s.number, time.Now()}), s.flying+shaper.Bytes(p.size)
		s.peak = max(s.peak, float64(s.flying)/packetSize)
		s.socket.send(s.buf[:copaHeader+p.size])
	}
}

// ack takes a packet as lost as soon as a later one is acknowledged: the lab's paths do not reorder.
func (s *copaSender) ack(number uint32, now time.Time) {
	for s.heard = now; len(s.flight) > 0 && s.flight[0].number <= number; {
		if p := s.land(); p.number == number {
			s.acked(now.Sub(p.sent), float64(p.size)/packetSize, now)
		} else {
			s.add(&s.again, p.piece)
		}
	}
}

func (s *copaSender) timeOut(now time.Time) {
	patience := 2*s.srtt + 200*time.Millisecond
	if len(s.flight) > 0 && now.Sub(s.flight[0].sent) > patience && now.Sub(s.heard) > patience {
		s.heard = now
		s.add(&s.again, s.land().piece)
	}
}

func (s *copaSender) land() inFlight {
	p := s.flight[0]
	s.flight, s.flying = s.flight[1:], s.flying-shaper.Bytes(p.size)
	return p
}
