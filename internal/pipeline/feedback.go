package pipeline

import (
	"slices"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// maxHeld bounds the feedback packets that wait for Zhuge. Beyond it the earliest leave before their time.
const maxHeld = 2048

type heldPacket struct {
	packet *sched.Packet
	until  shaper.Instant
}

// heldQueue is sorted by time, and by arrival among equals.
type heldQueue []heldPacket

func (q *heldQueue) due() shaper.Instant {
	if len(*q) == 0 {
		return shaper.Never
	}
	return (*q)[0].until
}

func (q *heldQueue) push(h heldPacket) {
	at := len(*q)
	for at > 0 && (*q)[at-1].until > h.until {
		at--
	}
	*q = slices.Insert(*q, at, h)
}

func (q *heldQueue) pop() *sched.Packet {
	packet := (*q)[0].packet
	*q = slices.Delete(*q, 0, 1)
	return packet
}

// holdFeedback shows an upload packet to Zhuge, and reports whether that has taken it.
func (p *Pipeline) holdFeedback(packet *sched.Packet, now shaper.Instant) bool {
	p.releaseHeld(now) // so that this packet overtakes none that are due
	until, keep := p.Zhuge.Feedback(packet, now)
	switch {
	case !keep:
		p.pool.Put(packet)
	case until > now:
		p.held.push(heldPacket{packet, until})
	default:
		p.label(packet, now) // it may have shrunk
		return false
	}
	return true
}

func (p *Pipeline) releaseHeld(now shaper.Instant) {
	for p.held.due() <= now || len(p.held) >= maxHeld {
		packet := p.held.pop()
		p.stageOf(p.label(packet, now)).put(packet, now)
	}
}

// releaseFeedback queues the held packets and the reports that are due.
func (p *Pipeline) releaseFeedback(now shaper.Instant) {
	p.releaseHeld(now)
	if p.Zhuge.Due() > now {
		return
	}
	for _, report := range p.Zhuge.Reports(now) {
		packet, e := p.admit(report, now)
		p.stageOf(e).put(packet, now)
	}
}
