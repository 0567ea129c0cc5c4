package sched

import (
	"math"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

const (
	// A queue is long from longQueue on, which is CoDel's usual interval. A stream slows down for one within
	// slowsWithin: Chromium takes 0.6 s on a path of 40 ms (scenario pages).
	longQueue   = 100 * time.Millisecond
	slowsWithin = time.Second

	// rateMemory spans several frames, and forgets within a step of the ramp.
	rateMemory = 100 * time.Millisecond
)

// sender is who fills a queue. Its connection's record says whether it is a stream, and is told what only a queue can see.
type sender struct {
	conn      *track.Conn
	way       track.Direction
	isStream  bool // as the record last said, if the flow is not light
	wasStream bool // at some time since it stopped being light
}

// follow gives f the sender of p. A queue is judged by a record of its own if the caller keeps none, or if it is for many connections.
func (t *tin) follow(f *flow, p *Packet, now shaper.Instant) {
	if p.Conn != nil && t.mask.flow != 0 {
		f.sender.conn, f.sender.way = p.Conn, p.Way
		return
	}
	if t.records == nil {
		t.records = make([]track.Conn, queuesPerTin)
	}
	own := &t.records[f.slot]
	if f.sender.conn != own {
		own.Start(&f.key, now)
		f.sender = sender{conn: own, way: track.Download}
	}
	own.Arrived(track.Download, &p.Body, p.Data, now)
}

// inspect fills in the Body of a packet whose caller keeps no records.
func (p *Packet) inspect() {
	var scratch classify.Info
	p.Body.Parse(&p.Info, p.Data, &scratch)
}

// senderOf returns the record that counts p.
func (f *flow) senderOf(p *Packet) (*track.Conn, track.Direction) {
	if p.Conn != nil {
		return p.Conn, p.Way
	}
	return f.sender.conn, f.sender.way
}

// isStream reports whether f may have its device's reserve. A light flow gets it only once it has a queue.
func (f *flow) isStream() bool { return f.sender.isStream }

// readRole copies what the record says, so that packets need not fetch it.
func (s *sender) readRole() {
	s.isStream = s.conn.Streams(s.way)
	s.wasStream = s.wasStream || s.isStream
}

// demote is called when f has acted as a transfer does.
func (f *flow) demote(now shaper.Instant) {
	f.sender.conn.Demote(f.sender.way, now)
	f.sender.isStream = false
}

// reviewSender moves a watched flow's role on, given the time since the last review.
func (f *flow) reviewSender(now shaper.Instant, elapsed time.Duration) {
	if f.pace.fills(f.sojourn(now), now, elapsed) {
		f.demote(now)
	}
	if f.known() || f.isStream() { // a flood's flows are not worth it
		f.sender.conn.Review(now)
		f.sender.readRole()
	}
}

// pace is how fast a watched flow's packets come.
type pace struct {
	arrived     shaper.Bytes   // since the last review
	rough, rate float64        // in bytes a second; smoothed once, and twice to take the frames out
	short       shaper.Instant // when its queue was last not long
	unhindered  float64        // the rate then
}

// fills reports whether the flow keeps a long queue and does not slow down for it. The rate that it may keep falls
// with the root of the time: double its earlier one for a quarter of slowsWithin, as for a key frame, the same for all of it, and so on.
func (p *pace) fills(sojourn time.Duration, now shaper.Instant, elapsed time.Duration) bool {
	p.rough = smooth(p.rough, float64(p.arrived)/elapsed.Seconds(), elapsed, rateMemory)
	p.rate = smooth(p.rate, p.rough, elapsed, rateMemory)
	p.arrived = 0
	if sojourn < longQueue {
		p.short, p.unhindered = now, p.rate
	}
	long := float64(now.Sub(p.short)) / float64(slowsWithin)
	return sojourn > slowsWithin || p.rate*math.Sqrt(long) > p.unhindered
}

// smooth moves an average towards a sample, forgetting the past over about the given time.
func smooth(average, sample float64, elapsed, memory time.Duration) float64 {
	return average + (sample-average)*float64(elapsed)/float64(elapsed+memory)
}
