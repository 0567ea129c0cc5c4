package track

import (
	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// Role is what a connection's behaviour says it is for. The later in the list, the more it minds delay.
type Role uint8

// The roles.
const (
	Unknown      Role = iota // it is too young, or sends too little
	Transfer                 // it takes whatever it is given
	Conversation             // TCP or QUIC in short packets, such as a chat, a game or DNS over HTTPS
	Stream                   // a call or a game by its behaviour: it sends to a beat of its own
	Call                     // one by its headers too. It stays so while it suffers.
)

func (r Role) String() string {
	return [...]string{"unknown", "transfer", "conversation", "stream", "call"}[r]
}

// IsLive reports whether the role is a call's or a game's.
func (r Role) IsLive() bool { return r >= Stream }

// MindsDelay reports whether somebody waits for each packet.
func (r Role) MindsDelay() bool { return r >= Conversation }

const (
	// LeastQUICData is more payload than QUIC takes for an acknowledgement alone.
	LeastQUICData = 100

	// A connection converses while it has had this many more exchanges than full packets in answer,
	// or has brought this many more short packets than full ones. The counts stop at twice that or more, so that it soon ends.
	conversesFrom, maxExchanges = 5, 20
	shortsFrom, maxShorts       = 40, 80
)

// talk weighs a connection's short packets against its full ones.
type talk struct{ exchanges, shorts int8 }

func (t talk) converses() bool { return t.exchanges > conversesFrom || t.shorts > shortsFrom }

// heard counts a download packet of TCP or QUIC.
func (c *Conn) heard(body *classify.Body, payload int) {
	switch t := c.talk; {
	case payload >= LeastFull:
		c.setTalk(talk{max(t.exchanges-1, 0), max(t.shorts-1, 0)})
	case payload >= LeastQUICData, payload > 0 && body.Protocol == classify.TCP:
		c.setTalk(talk{t.exchanges, min(t.shorts+1, maxShorts)})
	}
}

// spoke counts a short upload packet. Those of one round trip are one exchange.
func (c *Conn) spoke(now shaper.Instant) {
	if now.Sub(c.exchanged) > c.WAN.Least {
		c.exchanged = now
		c.setTalk(talk{min(c.talk.exchanges+1, maxExchanges), c.talk.shorts})
	}
}

func (c *Conn) setTalk(t talk) {
	changed := t.converses() != c.talk.converses()
	c.talk = t
	if changed {
		c.judge()
	}
}

// Review lets time pass. Packets do so once a beat, and the scheduler more often for a flow that is not light.
func (c *Conn) Review(now shaper.Instant) {
	down, up := &c.Half[Download], &c.Half[Upload]
	// The requests of a busy page are as steady as a call, so full packets count against both directions.
	transfers := down.fillsPackets() || up.fillsPackets()
	if c.IsOpaque() {
		transfers = down.isClockedBy(&up.behaviour, now) || up.isClockedBy(&down.behaviour, now)
	}
	if transfers {
		down.demote(now)
		up.demote(now)
	}
	if heavyDown, heavyUp := down.review(now), up.review(now); heavyDown || heavyUp || !c.IsBareUDP() {
		down.livelyFor, up.livelyFor = 0, 0
	}
	c.judge()
}

// IsBareUDP reports whether the connection is UDP without QUIC, whose packets' sizes say little of what it is.
func (c *Conn) IsBareUDP() bool { return !c.quic && c.Key.Protocol == classify.UDP }

// IsOpaque reports whether the connection is neither TCP nor QUIC.
func (c *Conn) IsOpaque() bool { return !c.quic && c.Key.Protocol != classify.TCP }

// Emptied is called when the last packet leaves one direction's queue.
func (c *Conn) Emptied(d Direction) { c.Half[d].thisBeat.emptied = true }

// Demote is called when one direction has kept a long queue, or needed a drop.
func (c *Conn) Demote(d Direction, now shaper.Instant) {
	c.Half[d].demote(now)
	c.judge()
}

// Streams reports whether a direction is what makes the role live, and leaves the rest of its share. It may then have a reserve.
func (c *Conn) Streams(d Direction) bool {
	h := &c.Half[d]
	return h.manner == steady || h.manner == unsure && h.isLively()
}

// IsElastic reports whether a direction takes whatever it is given.
func (c *Conn) IsElastic(d Direction) bool { return c.Half[d].manner == elastic }

// judge is the one place that says whether a connection is a call.
func (c *Conn) judge() {
	down, up := &c.Half[Download], &c.Half[Upload]
	switch {
	case down.headed || up.headed:
		c.Role = Call
	case down.manner == steady || up.manner == steady || down.isLively() || up.isLively():
		c.Role = Stream
	case c.talk.converses():
		c.Role = Conversation
	case down.manner == elastic || up.manner == elastic:
		c.Role = Transfer
	default:
		c.Role = Unknown
	}
	c.WasLive = c.WasLive || c.Role.IsLive()
}
