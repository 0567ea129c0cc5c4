package sched

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

const (
	ecnFlags = header.TCPFlagEce | header.TCPFlagCwr

	// maxAckSearch bounds the work for one packet. A filtered queue is rarely a tenth as long.
	maxAckSearch = 128
)

// ack is what a TCP segment tells of the other direction.
type ack struct {
	number  uint32
	flags   header.TCPFlags
	options classify.TCPOptions
	pure    bool // it tells nothing else
}

func (a *ack) parse(p *Packet) {
	h := header.TCP(p.Data[p.Info.Transport:p.Info.Payload])
	a.number, a.flags = h.AckNumber(), h.Flags()
	a.options.Parse(h[header.TCPMinimumSize:])
	reserved := h[header.TCPDataOffset]&0x0f != 0 // AccECN counts in one of these bits
	a.pure = p.isBare() && a.flags&^ecnFlags == header.TCPFlagAck &&
		!reserved && !a.options.Other && !p.Info.CE()
}

// redundantAck looks for a queued ACK that q's last packet makes needless, and returns the
// packet before it, which is nil for the first.
func redundantAck(q *queue, mode AckFilter) (prev *Packet, ok bool) {
	var newer, older ack
	last := q.tail
	if newer.parse(last); newer.flags&(header.TCPFlagAck|header.TCPFlagSyn) != header.TCPFlagAck {
		return nil, false
	}
	var candidate, before *Packet
	var flags header.TCPFlags
	for p, n := q.head, 0; p != last && n < maxAckSearch; before, p, n = p, p.next, n+1 {
		if !p.Info.IsTCP() || p.Info.Key != last.Info.Key {
			continue
		}
		if older.parse(p); older.flags&ecnFlags != flags {
			candidate = nil // the sender must see where the flags changed
		}
		switch {
		case !newer.supersedes(&older):
		case candidate != nil:
			return prev, true
		default:
			candidate, prev, flags = p, before, older.flags&ecnFlags
		}
	}
	return prev, mode == AckFilterAggressive && candidate != nil && candidate.next == last && flags == newer.flags&ecnFlags
}

// supersedes reports whether a says all that older does, and more. Plain duplicate ACKs do not
// supersede each other: their number is what triggers a fast retransmit.
func (a *ack) supersedes(older *ack) bool {
	mine, theirs := &a.options, &older.options
	if !older.pure || classify.Before(a.number, older.number) || older.reportsDuplicate() {
		return false
	}
	if theirs.Timestamps && (!mine.Timestamps || classify.Before(mine.TSVal, theirs.TSVal) || classify.Before(mine.TSEcr, theirs.TSEcr)) {
		return false
	}
	return covers(mine, theirs) && (a.number != older.number || !covers(theirs, mine))
}

// reportsDuplicate recognises a DSACK (RFC 2883), which is sent only once.
func (a *ack) reportsDuplicate() bool {
	o := &a.options
	return o.Blocks > 0 && classify.Before(o.SACK[0].Start, a.number) || o.Blocks > 1 && contains(o.SACK[1], o.SACK[0])
}

// covers reports whether each of b's SACK blocks lies within one of a's.
func covers(a, b *classify.TCPOptions) bool {
	for _, inner := range b.SACK[:b.Blocks] {
		found := false
		for _, outer := range a.SACK[:a.Blocks] {
			found = found || contains(outer, inner)
		}
		if !found {
			return false
		}
	}
	return true
}

func contains(outer, inner classify.Block) bool {
	return classify.Before(inner.Start, inner.End) &&
		!classify.Before(inner.Start, outer.Start) && !classify.Before(outer.End, inner.End)
}
