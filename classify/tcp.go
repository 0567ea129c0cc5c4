package classify

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const (
	optionMD5     = 19
	maxSACKBlocks = 4 // no more fit in 40 bytes
)

// Block is a range of TCP sequence numbers, End excluded.
type Block struct{ Start, End uint32 }

// TCPOptions holds the options that the ACK filter and the delay sampler understand.
type TCPOptions struct {
	SACK         [maxSACKBlocks]Block
	Blocks       int
	TSVal, TSEcr uint32
	Timestamps   bool
	Other        bool // an option that is malformed, or is none of these, padding or MD5
}

// Parse fills o from the bytes between a TCP header's fixed part and its payload.
// Unlike gVisor's parser it allocates nothing and tells of options that it skipped.
func (o *TCPOptions) Parse(raw []byte) {
	*o = TCPOptions{}
	for len(raw) > 0 && raw[0] != header.TCPOptionEOL {
		if raw[0] == header.TCPOptionNOP {
			raw = raw[1:]
			continue
		}
		if len(raw) < 2 || raw[1] < 2 || int(raw[1]) > len(raw) {
			o.Other = true
			return
		}
		kind, body := raw[0], raw[2:raw[1]]
		raw = raw[raw[1]:]
		switch {
		case kind == header.TCPOptionTS && len(body) == 8:
			o.Timestamps, o.TSVal, o.TSEcr = true, binary.BigEndian.Uint32(body), binary.BigEndian.Uint32(body[4:])
		case kind == header.TCPOptionSACK && len(body) > 0 && len(body)%8 == 0 && o.Blocks+len(body)/8 <= maxSACKBlocks:
			for ; len(body) > 0; body = body[8:] {
				o.SACK[o.Blocks] = Block{binary.BigEndian.Uint32(body), binary.BigEndian.Uint32(body[4:])}
				o.Blocks++
			}
		case kind != optionMD5:
			o.Other = true
		}
	}
}

// Before compares TCP sequence numbers or timestamps, which wrap.
func Before(a, b uint32) bool { return int32(a-b) < 0 }
