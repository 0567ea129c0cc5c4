package track

import (
	"math"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// manner is how one direction of a connection sends.
//
//	unsure --sends steadily, with a short queue--> steady --pauses--> unsure
//	unsure or steady --fills its packets or its queue, or needs a drop--> elastic --stops doing so--> unsure
type manner uint8

const (
	unsure  manner = iota
	steady         // it sends what it has, as it has it, and leaves the rest of its share
	elastic        // it takes whatever it is given
)

const (
	// LightRate is more than DNS, keep-alives, handshakes and a voice take.
	LightRate = 128 * shaper.Kbit

	// LeastFull is the least payload of a full packet: in QUIC by RFC 9000, section 14, and in TCP in practice. WebRTC stays below it.
	LeastFull = 1200

	// leastFullBare is the same for other UDP, and leaves room for a VPN's headers around WebRTC.
	leastFullBare = 1300

	// Acknowledgements come back at between these fractions of a transfer's bytes. A game's input is less, and a call's other side more.
	fewestACKs, mostACKs = 64, 8

	// Sending is judged in beats. One holds a frame even of a shared screen, at five a second.
	beat      = 250 * time.Millisecond
	lightBeat = uint32(LightRate / 8 * shaper.Rate(beat) / shaper.Rate(time.Second)) // in bytes

	// A stream shows itself for over a second, which is longer than a page's object or a chunk of a film
	// takes if it needs no queue. With RTP's or STUN's header on every packet, one beat will do.
	steadyBeats = 5
	pauseBeats  = 2

	// The payload of an acknowledgement is smaller than this, in QUIC or inside a VPN.
	leastMedia = 128

	// A voice or a game that is too light for that shows itself by livelyPackets in each beat, about ten a second.
	// The acknowledgements of a transfer in a VPN are as regular, but beside them is more than heavyBeat, 500 kbit/s.
	livelyPackets = 3
	heavyBeat     = 4 * lightBeat

	// elasticFor spans the calm between two of a download's losses.
	elasticFor = 3 * time.Second
)

// behaviour is what the beats have shown of one direction.
type behaviour struct {
	began    shaper.Instant // this beat
	thisBeat beatTally
	manner   manner
	headed   bool // its packets start as those of a call do

	// Beats in a row.
	steadyFor, pausedFor, livelyFor int8

	demoted shaper.Instant // when it last acted as a transfer does
}

// beatTally is one beat's packets. Its sizes hold a beat of 100 Gbit/s.
type beatTally struct {
	bytes uint32
	media uint32 // of payload, in packets that are more than an acknowledgement
	full  uint32 // of those, in full packets without a call's header

	packets, realTime uint8 // the first few, and how many of those had a call's header
	notRTP            bool  // some of the media had none
	emptied           bool  // its queue, at least once
}

func (b *behaviour) observe(body *classify.Body, payload, size int, quic bool) {
	t, realTime := &b.thisBeat, body.Carries == classify.RealTime
	t.bytes += uint32(size)
	if t.packets < math.MaxUint8 {
		t.packets++
		if realTime {
			t.realTime++
		}
	}
	if payload < leastMedia {
		return
	}
	t.media += uint32(payload)
	t.notRTP = t.notRTP || !realTime
	if body.Protocol == classify.TCP && payload >= LeastFull || !realTime && (quic && payload >= LeastFull || payload >= leastFullBare) {
		t.full += uint32(payload)
	}
}

// fillsPackets tells a download that is held back by its window from a call, which is no steadier.
func (b *behaviour) fillsPackets() bool { return b.thisBeat.full > max(b.thisBeat.media/2, lightBeat) }

// isClockedBy tells a torrent, or a VPN with a download in it, from a game that fills its packets too. It goes by whole beats.
func (b *behaviour) isClockedBy(back *behaviour, now shaper.Instant) bool {
	full, answers := b.thisBeat.full, back.thisBeat.bytes
	return now.Sub(b.began) >= beat && full > b.thisBeat.media/2 && answers > full/fewestACKs && answers < full/mostACKs
}

func (b *behaviour) demote(now shaper.Instant) {
	b.manner, b.demoted, b.steadyFor = elastic, now, 0
}

// review lets time pass, and reports whether a heavy beat has ended.
func (b *behaviour) review(now shaper.Instant) (heavy bool) {
	if b.manner == elastic && now.Sub(b.demoted) > elasticFor {
		b.manner = unsure
	}
	// Several beats may have passed, of which all but the first were empty.
	for range min(now.Sub(b.began)/beat, 1+pauseBeats) {
		heavy = heavy || b.thisBeat.bytes > heavyBeat
		b.endBeat()
		b.began, b.thisBeat = now, beatTally{}
	}
	return heavy
}

func (b *behaviour) endBeat() {
	t := &b.thisBeat
	sending := t.media >= lightBeat
	b.steadyFor = inARow(b.steadyFor, sending && t.emptied && b.manner != elastic)
	b.pausedFor = inARow(b.pausedFor, !sending)
	b.livelyFor = inARow(b.livelyFor, t.packets >= livelyPackets)
	paused := b.pausedFor >= pauseBeats
	switch {
	case sending:
		b.headed = !t.notRTP
	case paused:
		b.headed = b.isLively() && t.realTime == t.packets
	}
	switch {
	case b.manner == unsure && (b.steadyFor >= steadyBeats || sending && b.headed):
		b.manner = steady
	case b.manner == steady && paused:
		b.manner = unsure
	}
}

func (b *behaviour) isLively() bool { return b.livelyFor > steadyBeats }

// inARow counts a run of beats, as far as any rule needs.
func inARow(n int8, again bool) int8 {
	if !again {
		return 0
	}
	return min(n+1, steadyBeats+1)
}
