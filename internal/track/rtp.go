package track

import "encoding/binary"

const (
	// A longer jump in RTP's numbers is a new start, not a loss.
	mostLostInARow = 200

	// A source is followed while it sends one packet in every ownVotes+1.
	ownVotes, mostVotes = 4, 32
)

// source follows one of the RTP sources in a flow. SRTP leaves the header in the clear.
type source struct {
	id     uint32
	number uint16
	format uint8
	votes  uint8
}

// follow returns by how much a packet's number is ahead of the last. That is 0 for another source, and for a new start.
func (s *source) follow(rtp []byte) (step int16) {
	const marker = 0x80
	next := source{id: binary.BigEndian.Uint32(rtp[8:]), number: binary.BigEndian.Uint16(rtp[2:]), format: rtp[1] &^ marker, votes: ownVotes}
	switch step = int16(next.number - s.number); {
	case s.votes == 0:
		*s = next
	case next.id != s.id || next.format != s.format:
		s.votes--
	case step < 0 && step > -mostLostInARow: // it was only late
		return step
	default:
		s.number, s.votes = next.number, min(s.votes+ownVotes, mostVotes)
		if step > 0 && step < mostLostInARow {
			return step
		}
	}
	return 0
}
