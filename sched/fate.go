package sched

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// A flow is protected when it goes ahead of this much of other traffic, as time on the link.
const protectedFrom = 5 * time.Millisecond

// Fate is what has become of a flow's packets. It plays no part in scheduling.
type Fate struct {
	Packets, Dropped uint32
	Waited           time.Duration // summed over Packets

	// These are kept only for what may be a call or a game.
	Numbered, Missing uint32 // by the sequence numbers of one of its RTP sources, so wherever they were lost
	Protected         uint32 // spells in which it went ahead of a queue of other traffic
}

func (s *sender) fate() Fate {
	tally, loss := &s.conn.Tally[s.way], &s.conn.Loss[s.way]
	return Fate{
		Packets: uint32(tally.Packets), Dropped: uint32(tally.Dropped), Waited: tally.Waited,
		Numbered: loss.Numbered, Missing: loss.Missing, Protected: loss.Protected,
	}
}

// noteFate is called for each packet that f sends.
func (t *tin) noteFate(f *flow, p *Packet, waited time.Duration, now shaper.Instant) {
	stream := f.isStream()
	// Where flows share queues, a call waits as long as any packet.
	if f.turn.place == sparse || stream || t.mask.flow == 0 {
		t.stats.PromptPackets++
		t.stats.PromptWait += waited
	}
	if stream || f.l4s || f.nqb {
		t.lastStream = now
	} else if f.turn.place == sparse && f.head == nil {
		t.lastSparse = now
	}
	if f.l4s {
		t.lastL4S = now
	}
	conn, way := f.senderOf(p)
	if conn.WasLive || p.Conn == nil {
		conn.Tally[way].Sent(p.Wire, waited)
	}
	if !conn.WasLive {
		return
	}
	if link := t.linkOf(f); link != shaper.Unlimited && t.bufferOf(f).bytes-f.bytes > link.BytesIn(protectedFrom+waited) {
		conn.Loss[way].WentAhead(now)
	}
	if p.Body.Protocol == classify.UDP {
		conn.CountLoss(way, p.Body.Payload(p.Data))
	}
}
