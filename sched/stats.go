package sched

import (
	"cmp"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// TinStats describes one tin. Counts run from New.
type TinStats struct {
	Name             string
	Threshold        shaper.Rate
	Target, Interval time.Duration

	SentPackets, Marks, Collisions uint64
	SentBytes                      shaper.Bytes
	Drops                          [Causes]uint64
	Handovers, GuardedPackets      uint64
	NQBPackets, NQBDrops           uint64 // of the sent and the dropped, those with DSCP 45

	// Packets that were served as a call's would be, and their summed time in the queue.
	PromptPackets uint64
	PromptWait    time.Duration

	// Moving averages of the time in the queue, leaning to its peaks, to nothing and to its troughs.
	PeakDelay, MeanDelay, BaseDelay time.Duration

	BacklogPackets int
	BacklogBytes   shaper.Bytes // on the wire

	SparseFlows, BulkFlows, UnresponsiveFlows, NewFlows, GuardedFlows int
}

func (s *TinStats) record(p *Packet, delay time.Duration) {
	s.SentPackets++
	if p.Info.NQB() {
		s.NQBPackets++
	}
	s.SentBytes += shaper.Bytes(len(p.Data))
	s.MeanDelay += (delay - s.MeanDelay) >> 8
	if delay > s.PeakDelay {
		s.PeakDelay += (delay - s.PeakDelay) >> 2
	} else {
		s.PeakDelay += (delay - s.PeakDelay) >> 8
	}
	if delay < s.BaseDelay {
		s.BaseDelay += (delay - s.BaseDelay) >> 2
	} else {
		s.BaseDelay += (delay - s.BaseDelay) >> 8
	}
}

// FlowStats describes one queue, by the flow that first used it.
type FlowStats struct {
	Key           classify.Key
	Owner         uint16 // as in its last packet
	Tin           string
	Class         string // with Kind Classes: "new", "low", "mid" or "high"
	Weight        float64
	Age           time.Duration
	Sent, Backlog shaper.Bytes // on the wire
	New           bool         // its weight is still rising
	Stream        bool         // it behaves as a call or a game does, and shares its device's reserve
	Guarded       bool         // the guard is easing it down to that
	Fate          Fate
}

// Stats is a snapshot of a scheduler.
type Stats struct {
	Memory, MemoryLimit shaper.Bytes
	Tins                []TinStats
	Flows               []FlowStats // those that have sent most, of the ones active in the last second
	Calls               []FlowStats // the same, of those that may be a call's or a game's
}

// Stats takes a snapshot that lists at most top flows, and twice as many calls.
func (s *Scheduler) Stats(now shaper.Instant, top int) Stats {
	out := Stats{Memory: s.shared.memory, MemoryLimit: s.shared.limit}
	for _, l := range s.limiters.all {
		if l != nil && (l.packets > 0 || now.Sub(l.next()) < time.Second) {
			out.Memory, out.MemoryLimit = out.Memory+l.memory, out.MemoryLimit+l.limit
		}
	}
	for _, t := range s.tins {
		ts := t.stats
		ts.Name, ts.Threshold, ts.Target, ts.Interval = t.Name, t.threshold.Rate(), t.aqm.params.target, t.aqm.params.interval
		ts.BacklogPackets, ts.BacklogBytes = t.packets, t.bytes
		for f := range t.table.all() {
			if t.packets == 0 && now.Sub(t.reviewed) > time.Second+reviewEvery { // then none is active
				break
			}
			if f.seen == 0 || f.head == nil && now.Sub(f.seen) > time.Second {
				continue
			}
			t.tally(&ts, f, now)
			out.Flows = t.rank(out.Flows, top, f, now)
			if f.sender.conn.Role.IsLive() {
				out.Calls = t.rank(out.Calls, 2*top, f, now)
			}
		}
		out.Tins = append(out.Tins, ts)
	}
	return out
}

// rank puts f in a list of at most top flows, if it has sent enough.
func (t *tin) rank(list []FlowStats, top int, f *flow, now shaper.Instant) []FlowStats {
	if len(list) == top && (top == 0 || f.sent <= list[top-1].Sent) {
		return list
	}
	at, _ := slices.BinarySearchFunc(list, f.sent, func(o FlowStats, sent shaper.Bytes) int { return cmp.Compare(sent, o.Sent) })
	list = slices.Insert(list, at, t.describe(f, now))
	return list[:min(len(list), top)]
}

func (t *tin) tally(s *TinStats, f *flow, now shaper.Instant) {
	if f.turn.place == bulk && f.head != nil {
		s.BulkFlows++
	} else {
		s.SparseFlows++
	}
	if aqm, _ := t.aqmOf(f); aqm.unresponsive(f, now) {
		s.UnresponsiveFlows++
	}
	if f.weight.young {
		s.NewFlows++
	}
	if t.guarded(f) {
		s.GuardedFlows++
	}
}

// guarded reports whether f is a stream that a guard is helping.
func (t *tin) guarded(f *flow) bool {
	r := t.reserves.of(f.device)
	return f.isStream() && r != nil && r.guard.phase != calm || f.sender.isCall && t.house.guard.phase != calm
}

func (t *tin) describe(f *flow, now shaper.Instant) FlowStats {
	return FlowStats{
		Key: f.key, Owner: f.owner, Tin: t.Name, Class: classNames[f.member.class], Weight: t.ramp.weightOf(f),
		Age: now.Sub(f.born), Sent: f.sent, Backlog: f.bytes,
		New: f.weight.young, Stream: f.isStream(), Guarded: t.guarded(f), Fate: f.sender.fate(),
	}
}
