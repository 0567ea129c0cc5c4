package sched

import (
	"cmp"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

func TestMain(m *testing.M) { testkit.Seeded(m) }

func config(kind Kind) Config {
	return Config{
		Kind: kind, Isolation: DualDstHost, DiffServ: classify.BestEffort, AckFilter: AckFilterOff,
		RTT: 100 * time.Millisecond, Doubling: 250 * time.Millisecond, Guard: 50 * time.Millisecond, Reserve: 0.5,
	}
}

// source is a scripted flow. With a rate it sends at that; without, it keeps window packets queued.
type source struct {
	src, dst classify.Hash
	tin      uint8
	tos      uint8
	size     shaper.Bytes
	rate     shaper.Rate
	window   int
	limit    shaper.Rate // of its device
	onward   shaper.Rate // the same
	weight   float32     // of its device; 0 is 1
	tcp      bool
	held     bool // its feedback, by Zhuge
	fin      bool
	header   []byte // of its UDP payload

	number        uint16
	next          shaper.Instant
	queued, drops int
	sent          shaper.Bytes
	marks         int
	worst         time.Duration
	firstMark     time.Duration // the sojourn time of the first packet to be marked
}

// link drains a scheduler in virtual time.
type link struct {
	*Scheduler
	pool    Pool
	hasher  classify.Hasher
	rate    shaper.Rate
	now     shaper.Instant
	sources []*source
}

func newLink(cfg Config, rate shaper.Rate) *link {
	l := &link{rate: rate, now: shaper.Instant(time.Hour), hasher: classify.NewHasher(1)}
	l.Scheduler = New(cfg, func(p *Packet, _ Cause) {
		l.sources[p.Owner].queued--
		l.sources[p.Owner].drops++
		l.pool.Put(p)
	})
	l.SetRate(rate, l.now)
	return l
}

// add starts n flows like s.
func (l *link) add(n int, s source) []*source {
	s.next, s.src, s.dst = l.now, s.src+1, s.dst+1
	if s.size == 0 {
		s.size = 1500
	}
	for range n {
		own := s
		l.sources = append(l.sources, &own)
	}
	return l.sources[len(l.sources)-n:]
}

const tcpHeaders, udpHeaders, tcpFlagsAt = 40, 28, 33

// What UDP payloads begin with.
var (
	rtp  = []byte{0x80, 96}
	quic = []byte{0xc0, 0, 0, 0, 1}
)

var blank [1500]byte

func (l *link) offer(i int) {
	s := l.sources[i]
	p := l.pool.Get(blank[:s.size])
	p.Info = classify.Info{Key: classify.Key{SrcPort: uint16(i)}, Version: 4, TOS: s.tos}
	if s.tcp {
		p.Info.Protocol, p.Info.Transport, p.Info.Payload, p.Info.Length = classify.TCP, 20, tcpHeaders, int32(s.size)
		if s.fin {
			p.Data[tcpFlagsAt] = 1
		}
	}
	if s.header != nil {
		p.Info.Protocol, p.Info.Transport, p.Info.Payload = classify.UDP, 20, udpHeaders
		copy(p.Data[udpHeaders:], s.header)
		if s.number++; s.header[0] == rtp[0] {
			binary.BigEndian.PutUint16(p.Data[udpHeaders+2:], s.number)
		}
	}
	p.Device, p.Limit, p.Weight, p.Held = 8*s.dst, s.limit, cmp.Or(s.weight, 1), s.held
	p.Onward = s.onward
	p.Wire, p.Flow, p.Src, p.Dst, p.Tin, p.Owner = s.size, l.hasher.Flow(&p.Info.Key), 8*s.src, 8*s.dst, s.tin, uint16(i)
	s.queued++
	l.Enqueue(p, l.now)
}

// run goes on for d, with fresh counts.
func (l *link) run(d time.Duration) {
	for _, s := range l.sources {
		s.sent, s.worst, s.drops, s.marks = 0, 0, 0, 0
	}
	for end := l.now.Add(d); l.now < end; {
		for i, s := range l.sources {
			for range s.window - s.queued {
				l.offer(i)
			}
			for ; s.rate > 0 && s.next <= l.now; s.next = s.next.Add(s.rate.TimeFor(s.size)) {
				l.offer(i)
			}
		}
		p := l.Dequeue(l.now)
		if p == nil {
			l.now = l.now.Add(100 * time.Microsecond)
			continue
		}
		s := l.sources[p.Owner]
		s.queued, s.sent, s.worst = s.queued-1, s.sent+p.Wire, max(s.worst, l.now.Sub(p.queued))
		if p.Info.CE() {
			s.marks, s.firstMark = s.marks+1, cmp.Or(s.firstMark, l.now.Sub(p.queued))
		}
		l.now = l.now.Add(l.rate.TimeFor(p.Wire))
		l.pool.Put(p)
	}
}

// pace makes a flow send at a rate from now on.
func (l *link) pace(s *source, rate shaper.Rate) { s.window, s.rate, s.next = 0, rate, l.now }

func (l *link) setRate(rate shaper.Rate) {
	l.rate = rate
	l.SetRate(rate, l.now)
}

// isStream reports what the statistics say of a flow.
func (l *link) isStream(s *source) bool {
	return slices.ContainsFunc(l.Stats(l.now, len(l.sources)).Flows, func(f FlowStats) bool { return l.sources[f.Owner] == s && f.Stream })
}

// streamFor runs for d, and returns for how much of that time a flow counted as a stream.
func (l *link) streamFor(s *source, d time.Duration) (total time.Duration) {
	const step = 50 * time.Millisecond
	for range d / step {
		l.run(step)
		if l.isStream(s) {
			total += step
		}
	}
	return total
}

// bystander starts another device's sparse flow.
func (l *link) bystander() *source {
	return l.add(1, source{dst: 9, size: 64, rate: 34 * shaper.Kbit})[0]
}

func (l *link) shareOf(sources ...*source) float64 {
	var own, all shaper.Bytes
	for _, s := range sources {
		own += s.sent
	}
	for _, s := range l.sources {
		all += s.sent
	}
	return float64(own) / float64(all)
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if got < want*(1-tolerance) || got > want*(1+tolerance) {
		t.Errorf("%s = %.4f, want %.4f", what, got, want)
	}
}
