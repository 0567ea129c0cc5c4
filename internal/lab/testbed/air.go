package testbed

import (
	"math/rand/v2"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// AccessPoint is the Wi-Fi that a bed's wireless clients share. It is an emulation, and no radio's.
type AccessPoint struct {
	Packets    int           // that a station's queue holds; 0 is usualPackets
	Shared     bool          // one queue holds them for all stations
	FQCoDel    bool          // each station has fq_codel, as with Linux's mac80211
	AnswersARP bool          // in a station's place, at once
	Delay      time.Duration // that a mesh or powerline adds to the round trip
}

const (
	usualPackets = 1000

	// A sender takes the air for an aggregate of packets, after a random gap. One in retryOneIn has to be sent again.
	aggregatePackets, aggregateTime = 64, 4 * time.Millisecond
	leastGap, mostGap               = 100 * time.Microsecond, 240 * time.Microsecond
	retryOneIn                      = 10

	// videoFrom is the DSCP from which a packet has a queue that goes first.
	videoFrom = 32

	// mac80211's CoDel has a longer target than the usual 5 ms. This gives 10.
	codelInterval = 200 * time.Millisecond
)

// air is an access point and its stations. One of them sends at a time, in turns.
type air struct {
	AccessPoint
	stations  []*station // by client; nil for a cable
	linkSize  int        // of the header before each IP packet
	toStation func([]byte)
	toLAN     func([]byte)

	random *rand.Rand
	pool   sched.Pool
	hasher classify.Hasher
	free   shaper.Instant  // the air
	turn   int             // among the stations and the access point
	served int             // the station that the access point last sent to
	queued int             // packets, for all stations
	flight []*sched.Packet // Arrived is when each comes out
}

// newAir returns nil for a bed without Wi-Fi.
func newAir(spec *Spec, linkSize int, toStation, toLAN func([]byte)) *air {
	if !spec.hasWiFi() {
		return nil
	}
	a := &air{
		AccessPoint: spec.AccessPoint, linkSize: linkSize, toStation: toStation, toLAN: toLAN,
		random: rand.New(rand.NewPCG(spec.Seed, 0x616972)), hasher: classify.NewHasher(1), stations: make([]*station, len(spec.Clients)),
	}
	if a.Packets == 0 {
		a.Packets = usualPackets
	}
	for i, c := range spec.Clients {
		if c.WiFi == 0 {
			continue
		}
		a.stations[i] = newStation(c)
		if a.FQCoDel {
			cfg := sched.Config{Kind: sched.FQ, Isolation: sched.Flows, DiffServ: classify.BestEffort, AckFilter: sched.AckFilterOff, RTT: codelInterval}
			a.stations[i].fair = sched.New(cfg, func(p *sched.Packet, _ sched.Cause) {
				a.queued--
				a.pool.Put(p)
			})
		}
	}
	return a
}

// station returns a client's, or nil.
func (a *air) station(client int) *station {
	if a == nil || client < 0 || client >= len(a.stations) {
		return nil
	}
	return a.stations[client]
}

func (a *air) copyOf(raw []byte, now shaper.Instant) *sched.Packet {
	p := a.pool.Get(raw)
	p.Arrived, p.Wire = now, shaper.Bytes(len(raw)-a.linkSize)
	p.Info.Parse(p.Data[a.linkSize:]) // ARP is no IP, and so has the zero key
	return p
}

// down takes a packet for a station.
func (a *air) down(s *station, raw []byte, now shaper.Instant) {
	a.advance(now)
	p := a.copyOf(raw, now)
	video := p.Info.DSCP() >= videoFrom
	if video && len(s.video) >= a.Packets || !video && s.fair == nil && (len(s.usual) >= a.Packets || a.Shared && a.queued >= a.Packets) {
		a.pool.Put(p)
		return
	}
	a.queued++
	switch {
	case video:
		s.video = append(s.video, p)
	case s.fair != nil:
		p.Flow = a.hasher.Flow(&p.Info.Key)
		p.Info = classify.Info{} // CoDel then drops, and never looks for a header to mark
		s.fair.Enqueue(p, now)
	default:
		s.usual = append(s.usual, p)
	}
	a.resume(now)
}

// up takes a packet from a station.
func (a *air) up(s *station, raw []byte, now shaper.Instant) {
	a.advance(now)
	if len(s.own) < usualPackets {
		if spare := s.send(a.copyOf(raw, now), a.linkSize, now); spare != nil {
			a.pool.Put(spare)
		}
	}
	a.resume(now)
}

// resume lets a packet that finds the air idle go at once.
func (a *air) resume(now shaper.Instant) {
	a.free = max(a.free, now)
	a.advance(now)
}

// advance plays the turns that have begun by now.
func (a *air) advance(now shaper.Instant) {
	for a.free <= now {
		if a.nextTurn(a.free) {
			continue
		}
		wakes := a.wakes()
		if wakes > now {
			return
		}
		a.free = wakes
	}
}

// wakes returns when something that waits can be sent, though nothing could when the air was last free.
func (a *air) wakes() shaper.Instant {
	at := shaper.Never
	for _, s := range a.stations {
		if s != nil {
			at = min(at, s.wakes(a.free))
		}
	}
	return at
}

// nextTurn reports whether anybody had something to send.
func (a *air) nextTurn(now shaper.Instant) bool {
	for range len(a.stations) + 1 {
		a.turn = (a.turn + 1) % (len(a.stations) + 1)
		if s := a.station(a.turn); s != nil && s.speaks(now) {
			a.transmit(s, track.Upload, now)
			return true
		}
		if a.turn < len(a.stations) {
			continue
		}
		if s := a.nextReceiver(now); s != nil {
			a.transmit(s, track.Download, now)
			return true
		}
	}
	return false
}

// nextReceiver picks a station with video, or else the next in turn. With one queue for all, that is the one whose packet came first.
func (a *air) nextReceiver(now shaper.Instant) (best *station) {
	from := a.served
	for i := range a.stations {
		at := (from + 1 + i) % len(a.stations)
		s := a.stations[at]
		switch {
		case s == nil || s.waiting() == 0 || s.hearsFrom(now) > now:
		case len(s.video) > 0:
			return s
		case best == nil, a.Shared && s.fair == nil && s.usual[0].Arrived < best.usual[0].Arrived:
			best, a.served = s, at
		}
	}
	return best
}

// transmit sends one aggregate to a station, or from it.
func (a *air) transmit(s *station, way track.Direction, now shaper.Instant) {
	rate, first, video := shaper.Rate(s.rate.Load()), len(a.flight), len(s.video) > 0
	var lasts time.Duration
	for n := 0; n < aggregatePackets && lasts+rate.TimeFor(1500) <= max(aggregateTime, rate.TimeFor(1500)); n++ {
		p := s.next(way == track.Download, video, now)
		if p == nil {
			break
		}
		p.Way = way
		if way == track.Download {
			a.queued--
		}
		lasts, a.flight = lasts+rate.TimeFor(p.Wire), append(a.flight, p)
	}
	if a.random.IntN(retryOneIn) == 0 {
		lasts *= 2
	}
	a.free = now.Add(lasts + leastGap + time.Duration(a.random.Int64N(int64(mostGap-leastGap))))
	s.active = a.free
	for _, p := range a.flight[first:] {
		p.Arrived = a.free.Add(a.Delay / 2)
	}
}

// deliver hands over the packets that have crossed the air, and returns when to call it again.
func (a *air) deliver(now shaper.Instant) shaper.Instant {
	for a.advance(now); len(a.flight) > 0 && a.flight[0].Arrived <= now; {
		p := a.flight[0]
		a.flight = a.flight[1:]
		if p.Way == track.Download {
			a.toStation(p.Data)
		} else {
			a.toLAN(p.Data)
		}
		a.pool.Put(p)
	}
	return a.due(now)
}

func (a *air) due(now shaper.Instant) shaper.Instant {
	due := a.free
	if due <= now {
		due = a.wakes()
	}
	if len(a.flight) > 0 {
		due = min(due, a.flight[0].Arrived)
	}
	return due
}

func (s *Spec) hasWiFi() bool {
	return slices.ContainsFunc(s.Clients, func(c Client) bool { return c.WiFi != 0 })
}
