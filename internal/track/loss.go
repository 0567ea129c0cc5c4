package track

import (
	"encoding/binary"
	"time"

	"confucius-gw/shaper"
)

const (
	// A spell of protection ends after this long without.
	protectionGap = 2 * time.Second

	// A longer jump in RTP's numbers is a new start, not a loss.
	mostLostInARow = 200
	mostVotes      = 32
)

// Loss is what a call's or a game's packets have met, or been spared. It plays no part in scheduling.
type Loss struct {
	Numbered, Missing uint32 // by the sequence numbers of its main RTP source, so wherever they were lost
	Protected         uint32 // spells in which it went ahead of a queue of other traffic

	source    uint32
	protected shaper.Instant // last
	number    uint16
	votes     uint8
}

// WentAhead is called for each packet that passes such a queue.
func (l *Loss) WentAhead(now shaper.Instant) {
	if l.Protected == 0 || now.Sub(l.protected) > protectionGap {
		l.Protected++
	}
	l.protected = now
}

// CountRTP is given each UDP payload that leaves. It follows whichever source sends most. SRTP leaves the header in the clear.
func (l *Loss) CountRTP(payload []byte) {
	const headerSize, version = 12, 2
	if len(payload) < headerSize || payload[0]>>6 != version || payload[1] >= 192 && payload[1] <= 223 { // those are RTCP (RFC 5761)
		return
	}
	number, source := binary.BigEndian.Uint16(payload[2:]), binary.BigEndian.Uint32(payload[8:])
	switch step := int16(number - l.number); {
	case l.votes == 0:
		l.source, l.number, l.votes = source, number, 1
	case source != l.source:
		l.votes--
	case step < 0 && step > -mostLostInARow: // it was only late
		l.Missing -= min(l.Missing, 1)
	default:
		if step > 0 && step < mostLostInARow {
			l.Numbered, l.Missing = l.Numbered+uint32(step), l.Missing+uint32(step-1)
		}
		l.number, l.votes = number, min(l.votes+1, mostVotes)
	}
}
