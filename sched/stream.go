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
	isCall    bool // a sure one
	trusted   bool // to slow down without a drop
	wasStream bool // at some time since it stopped being light
}

// follow gives f the sender of p. A queue is judged by a record of its own if the caller keeps none, or if it is for many connections.
func (t *tin) follow(f *flow, p *Packet, now shaper.Instant) {
	if p.Conn != nil && t.mask.flow != 0 && !f.isSpill() {
		f.sender.conn, f.sender.way = p.Conn, p.Way
		return
	}
	if t.records == nil {
		t.records = make([]track.Conn, queuesPerTin+spillsPerTin)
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
func (s *sender) readRole(now shaper.Instant) {
	s.isStream = s.conn.Streams(s.way)
	s.isCall = s.isStream && s.conn.Role == track.Call
	s.trusted = s.isStream && s.conn.IsTrusted(s.way, now)
	s.wasStream = s.wasStream || s.isStream
}

// overran is called when f has kept a long queue, or needed a drop, and told whether it has had all the help there is.
func (t *tin) overran(f *flow, helped bool, now shaper.Instant) {
	beyondHelp := helped || f.pace.rate > float64(t.cfg.Reserve)*bytesPerSecond(t.linkOf(f))
	f.sender.conn.Overran(f.sender.way, beyondHelp, now)
	if f.isStream() {
		f.sender.readRole(now)
	}
}

// reviewSender moves a watched flow's role on, given the time since the last review.
func (t *tin) reviewSender(f *flow, now shaper.Instant, elapsed time.Duration) {
	if f.pace.fills(f.sojourn(now), now, elapsed) {
		t.overran(f, f.isStream(), now)
	}
	if now < f.pace.triedUntil && f.pace.rate > 2*f.pace.before {
		f.sender.conn.SpedUp(now)
	}
	was := f.isStream()
	if was || f.known() { // a flood's flows are not worth it
		f.sender.conn.Review(now)
		f.sender.readRole(now)
	}
	if f.isStream() && !was {
		t.freshen(f, now)
	}
}

// freshen gives a stream that has just been found a fair start. It would never work off the queue that it
// built before, and has no use for late frames. TCP would only send them again.
//
// If it has had a queue all along, it may have been steady only because its share was. Then the reserve is a trial too.
func (t *tin) freshen(f *flow, now shaper.Instant) {
	if f.head != nil && now.Sub(f.signals.left) > 2*longQueue {
		f.pace.triedUntil, f.pace.before = now.Add(slowsWithin), f.pace.rate
	}
	for f.sojourn(now) > 2*t.cfg.RTT && f.head.next != nil && !f.head.Info.IsTCP() {
		t.discard(f, t.remove(f, nil), DropCoDel)
	}
	f.pace.short, f.pace.unhindered, f.signals.cobalt = now, f.pace.rate, cobalt{}
}

// pace is how fast a watched flow's packets come.
type pace struct {
	arrived     shaper.Bytes   // since the last review
	rough, rate float64        // in bytes a second; smoothed once, and twice to take the frames out
	short       shaper.Instant // when its queue was last not long
	unhindered  float64        // the rate then
	triedUntil  shaper.Instant // the end of its trial with the reserve
	before      float64        // the rate as that began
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
