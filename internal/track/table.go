package track

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	// MaxConns is how many connections are remembered.
	MaxConns = 16384

	// A connection that has outlived provenAfter keeps its slot through a pause of slotHold, even in a flood.
	provenAfter = 200 * time.Millisecond
	slotHold    = 2 * time.Second
)

// Conns is the connections of one line. Each stays until its slot is needed, and for as long as the gateway has a packet of it.
type Conns struct {
	slots   classify.Table
	conns   []Conn
	serials uint32
}

// NewConns makes an empty table.
func NewConns() Conns {
	return Conns{slots: classify.NewTable(MaxConns), conns: make([]Conn, MaxConns)}
}

// Find returns the connection whose download's key has that hash, or nil.
func (t *Conns) Find(hash classify.Hash) *Conn {
	if slot, ok := t.slots.Find(hash); ok {
		return &t.conns[slot]
	}
	return nil
}

// Enter finds or starts the connection of a packet that has come, which must Leave later. It returns nil if there is no room.
func (t *Conns) Enter(hash classify.Hash, key *classify.Key, now shaper.Instant) *Conn {
	c := t.Find(hash)
	if c == nil {
		slot, ok := t.slots.Claim(hash, now)
		if !ok {
			return nil
		}
		t.serials++
		c = &t.conns[slot]
		c.Start(key, now)
		c.slot, c.Serial = uint16(slot), t.serials
	}
	c.waiting++
	t.slots.Hold(int(c.slot), shaper.Never)
	return c
}

// Leave is called as a packet of c is sent or dropped.
func (t *Conns) Leave(c *Conn) {
	c.waiting--
	switch {
	case c.waiting > 0:
	case c.Seen.Sub(c.Born) > provenAfter:
		t.slots.Hold(int(c.slot), c.Seen.Add(slotHold))
	default:
		t.slots.Hold(int(c.slot), c.Seen)
	}
}
