package sched

import (
	"math/rand/v2"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	maxReserves = 32 // devices with streams, in a tin
	maxStreams  = 8  // of one device

	// savings is how much unused reserve is kept, as time at the link's rate. It lets a key frame through at once.
	savings = 200 * time.Millisecond

	// slack is the deficit, either way, that whole packets need.
	slack = float64(2 * mtu)
)

// reserves is where the scheduler departs from Confucius, whose ramp ends at an equal share for each flow.
// Here a device's streams together keep a part of what that device sends, however many other flows it has.
//
// The streams and the rest are two classes of a deficit round robin within the device. Its turns come
// from the tin's own round robin: when one of the device's other flows has a turn, and the streams' deficit
// allows, a stream takes it. So a stream can take nothing from another device, nor from a sparse flow.
type reserves struct {
	cfg     *Config
	random  *rand.PCG
	linkOf  func(*flow) shaper.Rate
	devices []reserve

	handovers, guardedPackets uint64
}

// reserve is one device's.
type reserve struct {
	device  classify.Hash
	link    float64 // the most that the device can get, in bytes a second
	streams [maxStreams]*flow
	count   int
	next    int     // the stream to ask first
	deficit float64 // the bytes that the streams are owed
	refused bool    // a turn, since the last review
	guard   guard
}

func (rs *reserves) of(device classify.Hash) *reserve {
	for i := range rs.devices {
		if rs.devices[i].device == device {
			return &rs.devices[i]
		}
	}
	return nil
}

// taker returns the stream that takes the payer's turn, or nil.
func (rs *reserves) taker(payer *flow) *flow {
	r := rs.of(payer.device)
	if r == nil || payer.turn.place != bulk || payer.isStream() {
		return nil
	}
	at := r.nextWaiting()
	if at < 0 {
		return nil
	}
	// With a fixed price, the streams would take every second turn, say, and so always the same flows'.
	price := float64(1 + rs.random.Uint64()%uint64(mtu))
	if r.deficit < price {
		r.refused = true
		return nil
	}
	if r.guard.raised {
		rs.guardedPackets++
	}
	r.next = at + 1
	return r.streams[at]
}

// nextWaiting returns the index of the next stream that has a packet, or -1.
func (r *reserve) nextWaiting() int {
	for i := range r.count {
		at := (r.next + i) % r.count
		if f := r.streams[at]; f.head != nil && f.isStream() && f.device == r.device {
			return at
		}
	}
	return -1
}

// charge is called for each packet that uses a device's share, on whoever's turn.
func (rs *reserves) charge(f *flow, wire shaper.Bytes) {
	r := rs.of(f.device)
	if r == nil {
		return
	}
	part := r.guard.part(rs.cfg.Reserve)
	r.deficit += float64(part) * float64(wire)
	if f.isStream() {
		r.deficit -= float64(wire)
	}
	// An L4S sender grows until it is marked. On savings it would grow past the reserve, and then meet a cliff.
	most := slack
	if !f.l4s || !f.isStream() {
		most = max(float64(rs.cfg.Reserve)*r.link*savings.Seconds(), slack)
	}
	// What streams get beyond the reserve, because nobody else wanted it, is no debt.
	r.deficit = min(max(r.deficit, -slack), most)
}

// review finds each device's streams among the flows, and moves its guard on.
// It reports whether any device's streams are above their reserve and may yet slow down, and whether any such lag behind the ramp.
func (rs *reserves) review(flows []*flow, now shaper.Instant, elapsed time.Duration) (exceeded, lagging bool) {
	for i := range rs.devices {
		rs.devices[i].count = 0
	}
	for _, f := range flows {
		if f.isStream() {
			rs.enter(f)
		}
	}
	rs.devices = slices.DeleteFunc(rs.devices, func(r reserve) bool { return r.count == 0 })
	for i := range rs.devices {
		r := &rs.devices[i]
		seen := r.look(now)
		if r.guard.review(seen, now, elapsed) {
			rs.handovers++
		}
		if seen.rate > float64(rs.cfg.Reserve)*r.link && r.guard.hopeful() {
			exceeded, lagging = true, lagging || r.guard.lagging
		}
	}
	return exceeded, lagging
}

func (rs *reserves) enter(f *flow) {
	r := rs.of(f.device)
	if r == nil && len(rs.devices) < maxReserves {
		rs.devices = append(rs.devices, reserve{device: f.device, guard: newGuard(rs.cfg.Guard)})
		r = &rs.devices[len(rs.devices)-1]
	}
	if r != nil && r.count < maxStreams {
		r.streams[r.count], r.link = f, bytesPerSecond(rs.linkOf(f))
		r.count++
	}
}

// sighting is how a device's streams are doing.
type sighting struct {
	rate    float64       // of all together, in bytes a second
	sojourn time.Duration // the longest
	refused bool
}

func (r *reserve) look(now shaper.Instant) sighting {
	seen := sighting{refused: r.refused}
	r.refused = false
	for _, f := range r.streams[:r.count] {
		seen.rate += f.pace.rate
		seen.sojourn = max(seen.sojourn, f.sojourn(now))
	}
	return seen
}

// guarded reports whether f is a stream that the guard is helping.
func (rs *reserves) guarded(f *flow) bool {
	r := rs.of(f.device)
	return f.isStream() && r != nil && r.guard.phase != calm
}
