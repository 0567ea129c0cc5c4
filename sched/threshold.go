package sched

import "confucius-gw/shaper"

// threshold is a clock at the rate within which a tin has its priority.
type threshold struct{ shaper.Clock }

// outranks reports whether a tin goes before a lower one: if it is within its threshold, or will be no later than that.
func (t *threshold) outranks(lower *threshold, now shaper.Instant) bool {
	return t.Next() <= max(now, lower.Next())
}

// charge lets a tin that borrows run up no debt: it is never more than one packet ahead.
func (t *threshold) charge(wire shaper.Bytes, now shaper.Instant) {
	ahead := t.Next()
	t.Limit(now)
	t.Charge(wire, now)
	t.Resume(ahead)
}
