package sched

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// slotHold keeps a known flow's history through a pause, even while a flood wants its slot.
const slotHold = time.Second

// flowTable gives each flow a queue, set-associatively as CAKE does.
type flowTable struct {
	slots     classify.Table
	flows     []flow
	remembers bool // whether a flow's history is worth a slot
}

func newFlowTable(remembers bool) flowTable {
	return flowTable{slots: classify.NewTable(queuesPerTin), flows: make([]flow, queuesPerTin), remembers: remembers}
}

// find returns the flow with that hash, or nil.
func (t *flowTable) find(hash classify.Hash) *flow {
	if slot, ok := t.slots.Find(hash); ok {
		return &t.flows[slot]
	}
	return nil
}

// claim takes a free slot for the hash, and returns the flow that had it, for the caller to replace.
// It returns nil if the hash's set is full.
func (t *flowTable) claim(hash classify.Hash, now shaper.Instant) *flow {
	slot, ok := t.slots.Claim(hash, now)
	if !ok {
		return nil
	}
	t.flows[slot].slot = int16(slot)
	return &t.flows[slot]
}

// youngest picks the queue that a flow must share when its set is full. During a flood that
// is one of the flood's own, not an established flow's.
func (t *flowTable) youngest(hash classify.Hash) *flow {
	set := t.slots.Set(hash)
	best := &t.flows[set]
	for i := set + 1; i < set+classify.Ways; i++ {
		if t.flows[i].born > best.born {
			best = &t.flows[i]
		}
	}
	return best
}

// limitedBy returns a queue of the hash's set that has packets of the limiter's device, or nil.
func (t *flowTable) limitedBy(l *limiter, hash classify.Hash) *flow {
	set := t.slots.Set(hash)
	for i := set; i < set+classify.Ways; i++ {
		if f := &t.flows[i]; f.limiter == l && f.head != nil {
			return f
		}
	}
	return nil
}

// pin keeps f's slot until release.
func (t *flowTable) pin(f *flow) { t.slots.Hold(int(f.slot), shaper.Never) }

func (t *flowTable) release(f *flow, now shaper.Instant) {
	until := now
	if t.remembers && f.known() && !f.closed {
		until = f.seen.Add(slotHold)
	}
	t.slots.Hold(int(f.slot), until)
}
