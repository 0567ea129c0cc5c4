package testbed

import (
	"slices"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// HabitsRepeat is the time after which every station sleeps and scans as it did before.
const HabitsRepeat = 4 * time.Second

const (
	// A station that sleeps does so after dozeAfter without a packet, and asks for what waits once in wakeEvery.
	dozeAfter, wakeEvery = 30 * time.Millisecond, 200 * time.Millisecond

	// One that scans is on other channels for scanFor in each scanEvery.
	scanFor, scanEvery = 120 * time.Millisecond, HabitsRepeat

	// One that stretches its ACKs sends one for each stretchedBytes, which is eight segments, or after ackDelay.
	stretchedBytes = 11_000
	ackDelay       = 200 * time.Millisecond
	maxStretched   = 4096 // connections; then all start afresh
)

// station is a wireless client.
type station struct {
	Client
	rate   atomic.Int64   // any goroutine may set it
	active shaper.Instant // when it last used the air

	video, usual []*sched.Packet  // at the access point
	fair         *sched.Scheduler // there too, in the place of usual
	own          []*sched.Packet  // at the station

	acked    map[classify.Key]uint32 // the last ACK that each connection has sent
	withheld []withheldACK           // by when they are due
}

// withheldACK is a connection's latest.
type withheldACK struct {
	*sched.Packet
	number uint32
	due    shaper.Instant
}

func newStation(c Client) *station {
	s := &station{Client: c, acked: map[classify.Key]uint32{}}
	s.rate.Store(int64(c.WiFi))
	return s
}

// waiting counts its packets at the access point.
func (s *station) waiting() int {
	if s.fair != nil {
		return len(s.video) + s.fair.Len()
	}
	return len(s.video) + len(s.usual)
}

// next takes a packet for an aggregate, or returns nil.
func (s *station) next(down, video bool, now shaper.Instant) (p *sched.Packet) {
	queue := &s.own
	switch {
	case down && video:
		queue = &s.video
	case down && s.fair != nil:
		return s.fair.Dequeue(now)
	case down:
		queue = &s.usual
	}
	if len(*queue) > 0 {
		p, *queue = (*queue)[0], (*queue)[1:]
	}
	return p
}

// backFrom returns the first time from now on at which it is not scanning.
func (s *station) backFrom(now shaper.Instant) shaper.Instant {
	if into := time.Duration(now) % scanEvery; s.Scans && into < scanFor {
		return now.Add(scanFor - into)
	}
	return now
}

// hearsFrom is backFrom, but it must be awake too.
func (s *station) hearsFrom(now shaper.Instant) shaper.Instant {
	if into := time.Duration(now) % wakeEvery; s.Sleeps && now.Sub(s.active) > dozeAfter && into > dozeAfter {
		now = now.Add(wakeEvery - into)
	}
	return s.backFrom(now)
}

// speaks reports whether it has something to send now.
func (s *station) speaks(now shaper.Instant) bool {
	for ; len(s.withheld) > 0 && s.withheld[0].due <= now; s.withheld = s.withheld[1:] {
		ack := s.withheld[0]
		s.own, s.acked[ack.Info.Key] = append(s.own, ack.Packet), ack.number
	}
	return len(s.own) > 0 && s.backFrom(now) == now
}

// wakes returns when it, or the access point for it, can next send.
func (s *station) wakes(now shaper.Instant) shaper.Instant {
	at := shaper.Never
	if s.waiting() > 0 {
		at = s.hearsFrom(now)
	}
	if len(s.own) > 0 {
		at = min(at, s.backFrom(now))
	}
	if len(s.withheld) > 0 {
		at = min(at, max(s.withheld[0].due, now))
	}
	return at
}

// send queues a packet of the station's own. It returns an ACK that the packet has made needless, or nil.
func (s *station) send(p *sched.Packet, linkSize int, now shaper.Instant) (spare *sched.Packet) {
	if !s.StretchesACKs || !p.Info.IsTCP() {
		s.own = append(s.own, p)
		return nil
	}
	tcp := header.TCP(p.Data[linkSize:][p.Info.Transport:p.Info.Payload])
	var options classify.TCPOptions
	options.Parse(tcp[header.TCPMinimumSize:])
	last, known := s.acked[p.Info.Key]
	news := tcp.AckNumber() - last
	waits := known && tcp.Flags() == header.TCPFlagAck && int32(p.Info.Payload) == p.Info.Length && options.Blocks == 0 && news > 0 && news < stretchedBytes
	at := slices.IndexFunc(s.withheld, func(w withheldACK) bool { return w.Info.Key == p.Info.Key })
	switch {
	case waits && at >= 0:
		spare, s.withheld[at] = s.withheld[at].Packet, withheldACK{p, tcp.AckNumber(), s.withheld[at].due}
		return spare
	case waits:
		s.withheld = append(s.withheld, withheldACK{p, tcp.AckNumber(), now.Add(ackDelay)})
		return nil
	case at >= 0:
		spare = s.withheld[at].Packet
		s.withheld = slices.Delete(s.withheld, at, at+1)
	}
	if len(s.acked) == maxStretched {
		clear(s.acked)
	}
	s.own, s.acked[p.Info.Key] = append(s.own, p), tcp.AckNumber()
	if options.Blocks > 0 { // so that the segment which fills the gap is acknowledged at once (RFC 5681)
		delete(s.acked, p.Info.Key)
	}
	return spare
}
