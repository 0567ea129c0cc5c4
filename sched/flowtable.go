package sched

import (
	"iter"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	// slotHold keeps a known flow's history through a pause, even while a flood wants its slot.
	slotHold = time.Second

	// spillsPerTin is room for two for each of 250 devices.
	spillsPerTin = 1024

	// spillOfTCP keeps a device's TCP apart from its calls, games and DNS. It is any bits that change the set.
	spillOfTCP = 0x5bd1e995
)

// flowTable gives each flow a queue, set-associatively as CAKE does.
//
// In CAKE a flow that finds its set full shares a stranger's queue, so one busy device delays all. Here it shares
// one of its own device's, or else that device's spill: a queue in a second table, for all its flows that have no other.
type flowTable struct {
	own, spills queues
	remembers   bool // whether a flow's history is worth a slot
}

// queues is a table, which takes its memory when it is first needed.
type queues struct {
	slots       classify.Table
	flows       []flow
	first, size int // of the numbers of its flows' slots
}

func newFlowTable(remembers bool) flowTable {
	return flowTable{own: newQueues(0, queuesPerTin), spills: newQueues(queuesPerTin, spillsPerTin), remembers: remembers}
}

func newQueues(first, size int) queues {
	return queues{slots: classify.NewTable(size), first: first, size: size}
}

// find returns the flow with that hash, or nil.
func (q *queues) find(hash classify.Hash) *flow {
	if slot, ok := q.slots.Find(hash); ok {
		return &q.flows[slot]
	}
	return nil
}

// claim takes a free slot for the hash, and returns the flow that had it, for the caller to replace.
// It returns nil if the hash's set is full.
func (q *queues) claim(hash classify.Hash, now shaper.Instant) *flow {
	slot, ok := q.slots.Claim(hash, now)
	if !ok {
		return nil
	}
	if q.flows == nil {
		q.flows = make([]flow, q.size)
	}
	q.flows[slot].slot = int16(q.first + slot)
	return &q.flows[slot]
}

// youngest returns the youngest of a set's queues that suit, or nil. During a flood that is one of the flood's own, not an established flow's.
func (q *queues) youngest(hash classify.Hash, suits func(*flow) bool) (best *flow) {
	set := q.slots.Set(hash)
	for i := set; i < set+classify.Ways; i++ {
		if f := &q.flows[i]; suits(f) && (best == nil || f.born > best.born) {
			best = f
		}
	}
	return best
}

func (f *flow) isSpill() bool { return f.slot >= queuesPerTin }

// all visits every queue that may have been used.
func (t *flowTable) all() iter.Seq[*flow] {
	return func(yield func(*flow) bool) {
		for _, flows := range [...][]flow{t.own.flows, t.spills.flows} {
			for i := range flows {
				if !yield(&flows[i]) {
					return
				}
			}
		}
	}
}

// pin keeps f's slot until release.
func (t *flowTable) pin(f *flow) { t.hold(f, shaper.Never) }

func (t *flowTable) release(f *flow, now shaper.Instant) {
	until := now
	if t.remembers && f.known() && !f.closed {
		until = f.seen.Add(slotHold)
	}
	t.hold(f, until)
}

func (t *flowTable) hold(f *flow, until shaper.Instant) {
	if f.isSpill() {
		t.spills.slots.Hold(int(f.slot)-queuesPerTin, until)
	} else {
		t.own.slots.Hold(int(f.slot), until)
	}
}
