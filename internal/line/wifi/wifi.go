// Package wifi follows the slow hop that may lie between the gateway and each device: Wi-Fi, powerline or a mesh.
//
// That hop's queue is first in, first out, so word that one packet has arrived shows that all before it have left. From such
// receipts it works out the hop's rate, and how much may be under way. The rest waits in the scheduler, where calls go first.
//
//	hop.go    is the law
//	marks.go  gets receipts from TCP's acknowledgements
//	asker.go  gets them for all else, by ARP or neighbour solicitation
//
// What it cannot time, it does not hold. It changes no packet and does no I/O.
package wifi

import (
	"cmp"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Follower follows the hops to all devices.
type Follower struct {
	common
	marks    marks
	stations track.DeviceNotes[Station]
}

// Station is a device, as seen across its hop.
type Station struct {
	hop
	asker  asker
	queued shaper.Instant // when TCP last met a queue

	waits    time.Duration // summed over the receipts of this period
	receipts int
	Last     status.WiFi // the period before
}

// New makes a Follower.
func New() *Follower { return &Follower{marks: newMarks()} }

// SetLine gives the download's rate. A hop that carries as much is left alone.
func (f *Follower) SetLine(rate shaper.Rate) { f.line = rate }

// Of returns a device's station.
func (f *Follower) Of(d *track.Device) *Station { return f.stations.Of(d) }

// RateFor returns the rate of the hop that a packet is to wait for, or 0.
func (s *Station) RateFor(p *sched.Packet) shaper.Rate {
	if s.asker.believed || p.Body.Protocol == classify.TCP {
		return s.rate
	}
	return 0
}

// Opens returns from when the device's next packet may leave. It is 0 if nothing holds that back.
func (s *Station) Opens() shaper.Instant { return s.opens() }

// Followed reports whether the hop has been found slower than the line.
func (s *Station) Followed() bool { return s.rate != 0 }

// Wait returns how long a packet that leaves now will wait in the hop's queue. The station may be nil.
func (s *Station) Wait(now shaper.Instant) time.Duration {
	if s == nil || s.rate == 0 || s.sent == s.delivered || now.Sub(s.used) > patience {
		return 0
	}
	return s.wait
}

// Departed is called as a download packet leaves. It reports whether a question is to follow it.
func (f *Follower) Departed(s *Station, p *sched.Packet, now shaper.Instant) (asks bool) {
	if p.Body.Protocol == classify.TCP {
		if f.marks.add(p, s.sent+p.Wire, now) {
			s.departed(p.Wire, now)
		}
		return false
	}
	if s.asker.believed {
		s.departed(p.Wire, now)
	}
	return s.asker.asks(p.Wire, s.sent, s.Followed(), p.Conn.Role.IsLive(), now)
}

// Arrived is called as a packet comes from the device, before anything holds it.
func (f *Follower) Arrived(s *Station, p *sched.Packet, now shaper.Instant) {
	if p.Conn.Role == track.Transfer && len(p.Data) >= track.LeastFull {
		s.uploaded = now
	}
	if p.Body.Protocol != classify.TCP {
		return
	}
	r, ok := f.marks.acknowledged(p, now)
	if !ok {
		return
	}
	if r.eager && now.Sub(r.left) >= s.base+target {
		s.queued = now
	}
	f.take(s, r)
}

// Answered is called as the device answers a question.
func (f *Follower) Answered(s *Station, now shaper.Instant) {
	believed := s.asker.believed
	r, ok := s.asker.answered(now.Sub(s.queued) < busyFrom, s.check.began, now)
	if !ok {
		return
	}
	if !believed {
		s.departed(s.asker.recount(), now)
		s.base = cmp.Or(s.base, s.asker.base)
	}
	f.take(s, r)
}

func (f *Follower) take(s *Station, r receipt) {
	s.receive(r, &f.common)
	if r.eager {
		s.waits, s.receipts = s.waits+max(r.at.Sub(r.left)-s.base, 0), s.receipts+1
	}
}

// EndPeriod brings Last up to date.
func (s *Station) EndPeriod(length time.Duration, now shaper.Instant) {
	wait := s.waits / time.Duration(max(s.receipts, 1))
	s.Last = status.WiFi{RateBPS: int64(s.rate), Limits: s.rate != 0 && s.full > length/2, DelayMS: status.Millis(wait)}
	if s.Last.Limits {
		s.fickle = now.Add(fickleFor)
	}
	s.full, s.waits, s.receipts = 0, 0, 0
}
