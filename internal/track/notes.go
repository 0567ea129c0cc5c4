package track

import (
	"iter"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// These bound the work of finding room for a note, where there are many more connections than notes.
const (
	notesSearched    = 8
	searchAgainAfter = 100 * time.Microsecond
)

// usualNotes is how many there are before old ones are replaced. There are more only if none can be.
const usualNotes = 4096

// Notes is a feature's own state for some of a table's connections. A note ends with its connection,
// so the feature needs no keys, hashes or sweeps.
type Notes[T any] struct {
	at    [MaxConns]uint16 // by the connection's slot
	notes slab[note[T]]
	most  uint
	size  uint // that take turns to be replaced
	used  uint // of those
	next  uint
	keep  time.Duration

	fullUntil shaper.Instant
}

type note[T any] struct {
	conn  *Conn
	hash  classify.Hash
	state T
}

func (n *note[T]) lives() bool { return n.conn != nil && n.conn.Hash == n.hash }

// NewNotes makes room for so many notes. One is sure of its place while a packet of its connection waits, and for keep after the last came.
func NewNotes[T any](most int, keep time.Duration) *Notes[T] {
	ns := &Notes[T]{notes: newSlab[note[T]](most), most: uint(most), size: uint(min(most, usualNotes)), keep: keep}
	ns.notes.open(0) // where a connection without a note looks
	return ns
}

// Of returns a connection's note, or nil. The connection may be nil too.
func (ns *Notes[T]) Of(c *Conn) *T {
	if c == nil {
		return nil
	}
	if n := ns.notes.at(uint(ns.at[c.slot])); n.conn == c && n.hash == c.Hash {
		return &n.state
	}
	return nil
}

// Open is Of, but starts a zero note if there is none and there is room.
func (ns *Notes[T]) Open(c *Conn, now shaper.Instant) *T {
	if state := ns.Of(c); state != nil || c == nil || now < ns.fullUntil {
		return state
	}
	for range notesSearched {
		at := ns.next
		ns.next, ns.used = (at+1)%ns.size, max(ns.used, at+1)
		if n := ns.notes.open(at); !n.lives() || n.conn.waiting == 0 && now.Sub(n.conn.Seen) >= ns.keep {
			return ns.start(at, c)
		}
	}
	if ns.size < ns.most {
		ns.size, ns.used = ns.size+1, ns.size+1
		return ns.start(ns.size-1, c)
	}
	ns.fullUntil = now.Add(searchAgainAfter)
	return nil
}

func (ns *Notes[T]) start(at uint, c *Conn) *T {
	n := ns.notes.open(at)
	*n, ns.at[c.slot] = note[T]{conn: c, hash: c.Hash}, uint16(at)
	return &n.state
}

// Close ends a connection's note.
func (ns *Notes[T]) Close(c *Conn) {
	if ns.Of(c) != nil {
		*ns.notes.at(uint(ns.at[c.slot])) = note[T]{}
	}
}

// All visits the notes. The visitor may close them.
func (ns *Notes[T]) All() iter.Seq2[*Conn, *T] {
	return func(yield func(*Conn, *T) bool) {
		for i := range ns.used {
			if n := ns.notes.at(i); n.lives() && !yield(n.conn, &n.state) {
				return
			}
		}
	}
}

// DeviceNotes is a feature's own state for each of a table's devices. The zero value is ready.
type DeviceNotes[T any] [maxDevices]struct {
	device *Device
	state  T
}

// Of returns a device's note, which is zero at first.
func (ns *DeviceNotes[T]) Of(d *Device) *T {
	n := &ns[d.slot]
	if n.device != d {
		var zero T
		n.device, n.state = d, zero
	}
	return &n.state
}
