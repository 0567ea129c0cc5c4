package track

import (
	"math"
	"time"

	"confucius-gw/shaper"
)

const (
	// LightRate is more than DNS, keep-alives, handshakes and a voice take.
	LightRate = 128 * shaper.Kbit

	// LeastFull is the least payload of a full packet: in QUIC by RFC 9000, section 14, and in TCP in practice. WebRTC stays below it.
	LeastFull = 1200

	// LeastFullOpaque is the same for other protocols, and leaves room for a VPN's headers around WebRTC.
	LeastFullOpaque = 1300

	// The payload of an acknowledgement is smaller than this, in QUIC or inside a VPN.
	leastMedia = 128

	// Sending is judged in beats. One holds a frame even of a shared screen, at five a second.
	beat      = 250 * time.Millisecond
	lightBeat = uint32(LightRate / 8 * shaper.Rate(beat) / shaper.Rate(time.Second)) // in bytes

	// Something happens regularly if it does so this often in a beat, which is about ten times a second.
	regularly = 3

	// A pause is longer than this, and than twice the gap before it.
	leastPause micros = 2000

	// Acknowledgements come back at over this fraction of a transfer's bytes. A game's input is less.
	fewestACKs = 64
)

// tally is how one direction's packets have arrived in a beat. Its sizes hold a beat of 100 Gbit/s.
type tally struct {
	full, short uint32 // bytes in full packets, and in all others
	media       uint32 // in those that are more than an acknowledgement
	rtp         uint32 // in those that start as RTP does

	packets  count // with a payload
	numbered count // RTP that follows on from the last of its source
	frames   count // runs of packets that ended with a short one and a pause: the sender had no more
	cuts     count // those that ended with a full one: it had to wait
}

// count stops at its largest value.
type count uint8

func (c *count) add() {
	if *c < math.MaxUint8 {
		*c++
	}
}

// size is what a packet's length says of it.
type size uint8

const (
	empty size = iota
	bare       // no more than an acknowledgement
	short
	full
)

func sizeOf(payload int, opaque bool) size {
	switch {
	case payload >= LeastFullOpaque, payload >= LeastFull && !opaque:
		return full
	case payload >= leastMedia:
		return short
	case payload > 0:
		return bare
	}
	return empty
}

// arrivals fills the tally of the present beat.
type arrivals struct {
	began shaper.Instant
	tally
	last, gap micros // when the last packet came that was not bare, and how long after the one before
	lastSize  size
	emptied   bool // its queue, in this beat
	yields    bool // as last judged, which lies here since each download packet may ask
	rtpLeft   run  // the beats for which it still counts as RTP
}

// micros is a time that wraps, to save room.
type micros uint32

func (a *arrivals) observe(s size, bytes uint32, now shaper.Instant) {
	if s != empty {
		a.packets.add()
	}
	if s == full {
		a.full += bytes
	} else {
		a.short += bytes
	}
	if s <= bare {
		return
	}
	at := micros(time.Duration(now) / time.Microsecond)
	gap := at - a.last
	if gap > leastPause && gap/2 > a.gap {
		if a.lastSize == full {
			a.cuts.add()
		} else {
			a.frames.add()
		}
	}
	a.media, a.lastSize, a.last, a.gap = a.media+bytes, s, at, gap
}

func (t *tally) bytes() uint32 { return t.full + t.short }

// sends reports whether the beat is more than a light one.
func (t *tally) sends() bool { return t.media >= lightBeat }

func (t *tally) fillsPackets() bool { return t.full > t.media/2 }

// pours reports whether the sender seems to have had more than it could send: its packets are full, and not in frames.
func (t *tally) pours() bool {
	return t.fillsPackets() && (t.frames < regularly || t.frames < t.cuts)
}

// poursOn reports whether it does so to the clock of acknowledgements, which a game that pads its packets does not.
func (t *tally) poursOn(back *tally) bool { return t.pours() && back.short > t.full/fewestACKs }

// isRTP reports whether most of the beat is RTP whose numbers hold up. Two bits of a header would be met by chance.
func (t *tally) isRTP() bool { return t.numbered >= regularly && t.rtp > t.bytes()/2 }
