package wifi

import (
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	ms   = time.Millisecond
	mbit = shaper.Mbit
	step = 100 * time.Microsecond

	senderWindow = 1200 // packets
)

// rig sends to a station through a plain queue, whenever the line and the station allow. A test may change it between runs.
type rig struct {
	Station
	follower *Follower
	conn     track.Conn
	now      shaper.Instant

	line, link, offered shaper.Rate // offered is the line's if 0
	base                time.Duration
	stride              int  // packets to an acknowledgement; with 0 they are UDP
	away, mute, proxy   bool // the link carries nothing; nothing is answered; questions are answered at once
	lose                int  // so many questions

	lineFree, linkFree shaper.Instant
	queue, back        []parcel
	unacked            int

	// Of the last run.
	carried, given shaper.Bytes
	waits          []time.Duration
	asked          int
}

// parcel is a packet, or with no size a question.
type parcel struct {
	receipt
	size shaper.Bytes
}

func newRig(link shaper.Rate, stride int) *rig {
	return &rig{follower: New(), now: shaper.Instant(time.Hour + 300*ms), line: 100 * mbit, link: link, base: 2 * ms, stride: stride}
}

func (r *rig) run(d time.Duration) {
	r.follower.SetLine(r.line)
	r.carried, r.given, r.waits, r.asked = 0, 0, nil, 0
	for end := r.now.Add(d); r.now < end; r.now = r.now.Add(step) {
		r.send()
		r.carry()
		for ; len(r.back) > 0 && r.back[0].at <= r.now; r.back = r.back[1:] {
			if p := r.back[0]; p.size == 0 {
				r.follower.Answered(&r.Station, r.now)
			} else {
				r.follower.take(&r.Station, p.receipt)
			}
		}
		if time.Duration(r.now)%time.Second == 0 {
			r.EndPeriod(time.Second, r.now)
		}
	}
}

func (r *rig) send() {
	p := &sched.Packet{Wire: fullPacket, Conn: &r.conn, Body: classify.Body{Protocol: classify.UDP}}
	if r.stride > 0 {
		p.Body.Protocol = classify.TCP
	}
	for r.lineFree <= r.now && (len(r.queue) < senderWindow || r.mute) && (r.RateFor(p) == 0 || r.Opens() <= r.now) {
		r.lineFree = max(r.lineFree, r.now.Add(-step)).Add(shaper.Slower(r.line, r.offered).TimeFor(fullPacket))
		r.given += fullPacket
		asks := false
		if r.stride > 0 {
			r.departed(fullPacket, r.now)
		} else {
			asks = r.follower.Departed(&r.Station, p, r.now)
		}
		r.enqueue(parcel{receipt{sent: r.sent, left: r.now, eager: true}, fullPacket})
		if asks {
			r.ask()
		}
	}
}

func (r *rig) ask() {
	r.asked++
	switch {
	case r.lose > 0:
		r.lose--
	case r.proxy:
		r.follower.Answered(&r.Station, r.now.Add(step))
	default:
		r.enqueue(parcel{})
	}
}

func (r *rig) enqueue(p parcel) { r.queue = append(r.queue, p) }

func (r *rig) carry() {
	for ; !r.away && len(r.queue) > 0 && r.linkFree <= r.now; r.queue = r.queue[1:] {
		p := r.queue[0]
		r.linkFree = max(r.linkFree, r.now.Add(-step)).Add(r.link.TimeFor(p.size))
		if p.at = r.now.Add(r.base); p.size > 0 {
			r.carried, r.waits, r.unacked = r.carried+p.size, append(r.waits, r.now.Sub(p.left)), r.unacked+1
		}
		if r.mute || p.size > 0 && (r.stride == 0 || r.unacked < r.stride) {
			continue
		}
		r.back, r.unacked = append(r.back, p), 0
	}
}

// measure runs for a while, and returns the part of the link that was used and the 95th percentile of the waits.
func (r *rig) measure(d time.Duration) (used float64, waited time.Duration) {
	r.run(d)
	slices.Sort(r.waits)
	return float64(r.carried) / float64(shaper.Slower(r.link, r.line).BytesIn(d)), r.waits[len(r.waits)*95/100]
}
