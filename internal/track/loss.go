package track

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// A spell of protection ends after this long without.
const protectionGap = 2 * time.Second

// Loss is what a call's or a game's packets have met, or been spared. It plays no part in scheduling.
type Loss struct {
	Numbered, Missing uint32 // by the sequence numbers of one of its RTP sources, so wherever they were lost
	Protected         uint32 // spells in which it went ahead of a queue of other traffic

	source    source
	protected shaper.Instant // last
}

// WentAhead is called for each packet that passes such a queue.
func (l *Loss) WentAhead(now shaper.Instant) {
	if l.Protected == 0 || now.Sub(l.protected) > protectionGap {
		l.Protected++
	}
	l.protected = now
}

// CountLoss is given each UDP payload that leaves.
func (c *Conn) CountLoss(d Direction, payload []byte) {
	if c.Half[d].rtpLeft == 0 {
		return
	}
	rtp := classify.RTPIn(payload)
	if rtp == nil {
		return
	}
	l := &c.Loss[d]
	if step := l.source.follow(rtp); step > 0 {
		l.Numbered, l.Missing = l.Numbered+uint32(step), l.Missing+uint32(step-1)
	} else if step < 0 {
		l.Missing -= min(l.Missing, 1)
	}
}
