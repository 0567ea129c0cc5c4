package gateway

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

func TestHowLongPacketsWaitToBeRead(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		slept, awake time.Duration // in each turn
		empties      bool
		want         time.Duration
	}{
		"a loop that sleeps as it means to":  {100 * ms, 0, true, 0},
		"one that is held up nine in ten ms": {10 * ms, 90 * ms, true, 40500 * time.Microsecond},
		"one that never empties its device":  {0, 10 * ms, false, 80 * ms}, // it reads as much as that holds in 160 ms
	} {
		now := shaper.Instant(time.Hour)
		u := unread{since: now}
		before := u.waits()
		for range 160 {
			now = now.Add(c.slept + c.awake)
			u.slept(c.slept)
			u.reads += turnPackets / 2
			u.turned(c.empties, now)
		}
		if got := u.waits().MeanSince(before); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
