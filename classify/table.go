package classify

import (
	"encoding/binary"
	"math/bits"

	"confucius-gw/shaper"
)

// Ways is how many slots a hash may choose among.
const Ways = 8

// Table gives hashes slots in a fixed array, set-associatively as CAKE does. A slot keeps
// its hash until another needs it, so its owner's state outlives a pause.
type Table struct {
	marks []byte
	tags  []Hash
	held  []shaper.Instant
}

// NewTable makes a table. Its size must be a power of two, and at least Ways.
func NewTable(slots int) Table {
	return Table{marks: make([]byte, slots), tags: make([]Hash, slots), held: make([]shaper.Instant, slots)}
}

// Set returns the first of the Ways slots that h may have.
func (t *Table) Set(h Hash) int { return int(uint32(h)) & (len(t.tags) - Ways) }

// Find returns h's slot, if it has one.
func (t *Table) Find(h Hash) (slot int, ok bool) {
	// One word has a byte of each way's hash, so a few steps of arithmetic find the ways that may have it.
	const lowBits, highBits = 0x0101010101010101, 0x8080808080808080
	first := t.Set(h)
	differs := binary.LittleEndian.Uint64(t.marks[first:]) ^ lowBits*uint64(h.mark())
	for same := (differs - lowBits) &^ differs & highBits; same != 0; same &= same - 1 {
		if slot := first + bits.TrailingZeros64(same)/8; t.tags[slot] == h {
			return slot, true
		}
	}
	return 0, false
}

// mark is a byte of the hash that has no part in picking its set.
func (h Hash) mark() byte { return byte(h >> 32) }

// Claim gives h the slot of its set that has been free longest. It fails if all are held.
func (t *Table) Claim(h Hash, now shaper.Instant) (slot int, ok bool) {
	first := t.Set(h)
	oldest := shaper.Never
	for way, until := range (*[Ways]shaper.Instant)(t.held[first:]) {
		if until < oldest {
			slot, oldest = first+way, until
		}
	}
	if oldest > now {
		return 0, false
	}
	t.marks[slot], t.tags[slot], t.held[slot] = h.mark(), h, now
	return slot, true
}

// Hold keeps Claim from taking a slot before the given time.
func (t *Table) Hold(slot int, until shaper.Instant) { t.held[slot] = until }
