package sched

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// A flow is protected when it goes ahead of this much of other traffic, as time on the link.
const protectedFrom = 5 * time.Millisecond

// Fate is what has become of a flow's packets. It plays no part in scheduling.
type Fate struct {
	Packets, Dropped uint32
	Waited           time.Duration // summed over Packets

	// These are kept only for what may be a call or a game.
	Numbered, Missing uint32 // by the sequence numbers of its main RTP source, so wherever they were lost
	Protected         uint32 // spells in which it went ahead of a queue of other traffic
}

func fateOf(h *track.Half) Fate {
	return Fate{
		Packets: uint32(h.Tally.Packets), Dropped: uint32(h.Tally.Dropped), Waited: h.Tally.Waited,
		Numbered: h.Loss.Numbered, Missing: h.Loss.Missing, Protected: h.Loss.Protected,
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
	conn, way := f.senderOf(p)
	half := &conn.Half[way]
	half.Tally.Sent(p.Wire, waited)
	if !conn.Role.IsLive() {
		return
	}
	if link := t.linkOf(f); link != shaper.Unlimited && t.bufferOf(f).bytes-f.bytes > link.BytesIn(protectedFrom+waited) {
		half.Loss.WentAhead(now)
	}
	if p.Body.Protocol == classify.UDP {
		half.Loss.CountRTP(p.Body.Payload(p.Data))
	}
}
