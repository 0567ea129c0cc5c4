package sched

import (
	"math"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// role is what a flow's behaviour says it is.
//
//	unknown --sends steadily, with a short queue--> stream --pauses--> unknown
//	unknown or stream --fills its packets or its queue, or needs a drop--> elastic --stops doing so--> unknown
type role uint8

const (
	unknown role = iota
	stream       // a call or a game: it sends what it has, as it has it, and leaves the rest of its share
	elastic      // a transfer: it takes whatever it is given
)

const (
	// Sending is judged in beats. One holds a frame even of a shared screen, at five a second.
	beat = 250 * time.Millisecond

	// A stream shows itself for over a second, which is longer than a page's object or a chunk of a film
	// takes if it needs no queue. With RTP's or STUN's header on every packet, one beat will do.
	steadyBeats = 5
	pauseBeats  = 2

	// The payload of an acknowledgement is smaller than this, in QUIC or inside a VPN.
	leastMedia = 128

	// QUIC fills its datagrams to at least this size (RFC 9000, section 14), and TCP to more. WebRTC stays below it.
	leastFull = 1200

	// A queue is long from longQueue on, which is CoDel's usual interval. A stream slows down for one within
	// slowsWithin: Chromium takes 0.6 s on a path of 40 ms (scenario pages).
	longQueue   = 100 * time.Millisecond
	slowsWithin = time.Second

	// elasticFor spans the calm between two of a download's losses.
	elasticFor = 3 * time.Second

	// rateMemory spans several frames, and forgets within a step of the ramp.
	rateMemory = 100 * time.Millisecond
)

// detector finds one flow's role.
type detector struct {
	role        role
	wasStream   bool           // before it was demoted
	quic        bool           // its handshake was seen, or it has QUIC's port
	steady      int8           // beats in a row that were a stream's
	paused      int8           // beats in a row with too little
	demoted     shaper.Instant // when it last acted as a transfer does
	short       shaper.Instant // when its queue was last not long
	thisBeat    tally
	beatBegan   shaper.Instant
	arrived     shaper.Bytes // since the last review
	rough, rate float64      // in bytes a second; smoothed once, and twice to take the frames out
	unhindered  float64      // the rate when its queue was last not long
}

// tally is the bytes of payload in one beat.
type tally struct {
	media   shaper.Bytes // in packets that are more than an acknowledgement
	full    shaper.Bytes // of those, in full packets of TCP or QUIC
	notRTP  bool
	emptied bool // the queue, at least once
}

// begin starts afresh, for a flow that has been light.
func (d *detector) begin(now shaper.Instant) {
	*d = detector{quic: d.quic, short: now, beatBegan: now}
}

// end is called when the flow is light again.
func (d *detector) end() { d.role = unknown }

func (d *detector) observe(p *Packet) {
	d.arrived += p.Wire
	payload := p.Data[p.Info.Payload:]
	carries := p.Info.Carries(p.Data)
	d.quic = d.quic || carries == classify.QUIC
	if len(payload) < leastMedia {
		return
	}
	size, realTime := shaper.Bytes(len(payload)), carries == classify.RealTime
	d.thisBeat.media += size
	d.thisBeat.notRTP = d.thisBeat.notRTP || !realTime
	if size >= leastFull && (p.Info.IsTCP() || d.quic && !realTime) {
		d.thisBeat.full += size
	}
}

// queueEmptied is called when the flow's last packet leaves.
func (d *detector) queueEmptied() { d.thisBeat.emptied = true }

// demote is called when the flow has acted as a transfer does.
func (d *detector) demote(now shaper.Instant) {
	d.wasStream = d.wasStream || d.role == stream
	d.role, d.demoted, d.steady = elastic, now, 0
}

// review moves the role on, given the flow's queue and the time since the last review.
func (d *detector) review(q *queue, now shaper.Instant, elapsed time.Duration) {
	d.rough = smooth(d.rough, float64(d.arrived)/elapsed.Seconds(), elapsed, rateMemory)
	d.rate = smooth(d.rate, d.rough, elapsed, rateMemory)
	d.arrived = 0
	sojourn := q.sojourn(now)
	if sojourn < longQueue {
		d.short, d.unhindered = now, d.rate
	}
	enough := lightRate.BytesIn(beat)
	switch {
	case d.thisBeat.full > max(d.thisBeat.media/2, enough), d.fills(sojourn, now):
		d.demote(now)
	case d.role == elastic && now.Sub(d.demoted) > elasticFor:
		d.role = unknown
	}
	// On an idle line there are no reviews, so several beats may have passed, of which all but the first were empty.
	for range min(now.Sub(d.beatBegan)/beat, 1+pauseBeats) {
		d.endBeat(d.thisBeat.media >= enough, now)
	}
}

// fills reports whether the flow keeps a long queue and does not slow down for it. The rate that it may keep falls
// with the root of the time: double its earlier one for a beat, as for a key frame, the same for slowsWithin, and so on.
func (d *detector) fills(sojourn time.Duration, now shaper.Instant) bool {
	long := float64(now.Sub(d.short)) / float64(slowsWithin)
	return sojourn > slowsWithin || d.rate*math.Sqrt(long) > d.unhindered
}

func (d *detector) endBeat(sending bool, now shaper.Instant) {
	hinted, shortQueue := !d.thisBeat.notRTP, d.thisBeat.emptied
	d.thisBeat, d.beatBegan = tally{}, now
	d.steady = inARow(d.steady, sending && shortQueue && d.role != elastic)
	d.paused = inARow(d.paused, !sending)
	switch {
	case d.role == unknown && (d.steady >= steadyBeats || sending && hinted):
		d.role = stream
	case d.role == stream && d.paused >= pauseBeats:
		d.role = unknown
	}
}

// inARow counts a run of beats, as far as any rule needs.
func inARow(n int8, again bool) int8 {
	if !again {
		return 0
	}
	return min(n+1, steadyBeats)
}

func (f *flow) isStream() bool { return f.detector.role == stream }

// smooth moves an average towards a sample, forgetting the past over about the given time.
func smooth(average, sample float64, elapsed, memory time.Duration) float64 {
	return average + (sample-average)*float64(elapsed)/float64(elapsed+memory)
}
