package domain

import "math/bits"

// maxHello is how much of a hello is read. Chromium's has about half of that, with its post-quantum key.
const maxHello = 4096

// pieces is the start of a stream whose parts come in any order.
type pieces struct {
	bytes [maxHello]byte
	have  [maxHello / 64]uint64
}

func (p *pieces) put(offset uint64, part []byte) {
	if offset >= maxHello {
		return
	}
	for i := range uint64(copy(p.bytes[offset:], part)) {
		p.have[(offset+i)/64] |= 1 << ((offset + i) % 64)
	}
}

// start returns all before the first gap.
func (p *pieces) start() []byte {
	for i, word := range p.have {
		if ^word != 0 {
			return p.bytes[:64*i+bits.TrailingZeros64(^word)]
		}
	}
	return p.bytes[:]
}
