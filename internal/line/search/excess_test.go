package search

import (
	"testing"
	"time"

	"confucius-gw/internal/line/meter"
	"confucius-gw/shaper"
)

func TestWhenAFixedRateIsTooHigh(t *testing.T) {
	type spell struct {
		meter.Reading
		lasts     time.Duration
		ambiguous bool
	}
	queue := func(mbits shaper.Rate, alone bool, seconds time.Duration) spell {
		rate := mbits * shaper.Mbit
		return spell{Reading: meter.Reading{Known: true, Busy: true, Level: meter.Standing, Load: rate, Carried: rate, Alone: alone}, lasts: seconds * time.Second}
	}
	calm := func(mbits shaper.Rate, seconds time.Duration) spell {
		return spell{Reading: meter.Reading{Known: true, Busy: true, Load: mbits * shaper.Mbit}, lasts: seconds * time.Second}
	}
	theOthers := queue(5, false, 20)
	theOthers.ambiguous = true
	for name, c := range map[string]struct {
		spells []spell
		want   shaper.Rate
	}{
		"a slower line":                       {[]spell{queue(15, false, 4)}, 15},
		"one that is only a little slower":    {[]spell{queue(19, false, 4)}, 19},
		"it is remembered after the load":     {[]spell{queue(15, false, 4), calm(1, 600)}, 15},
		"but not for ever":                    {[]spell{queue(15, false, 4), calm(1, 3700)}, 0},
		"nor once the line has recovered":     {[]spell{queue(15, false, 4), calm(20, 3)}, 0},
		"bursts at a faster line's speed":     {[]spell{queue(22, false, 20)}, 0},
		"brief dips":                          {[]spell{queue(15, false, 2), calm(5, 10), queue(15, false, 2)}, 0},
		"the other direction's queue":         {[]spell{theOthers}, 0},
		"one server, briefly":                 {[]spell{queue(15, true, 5)}, 0},
		"one server, for long":                {[]spell{queue(15, true, 7)}, 15},
		"one slow server on a line seen full": {[]spell{calm(20, 3), queue(5, true, 60)}, 0},
		"a line that has slowed since":        {[]spell{calm(20, 3), queue(15, false, 4)}, 15},
	} {
		var w excessWatch
		w.setRate(20 * shaper.Mbit)
		now := shaper.Instant(2 * time.Hour)
		for _, s := range c.spells {
			for end := now.Add(s.lasts); now < end; now = now.Add(meter.Tick) {
				w.step(&s.Reading, s.ambiguous, now)
			}
		}
		if w.Capacity != c.want*shaper.Mbit {
			t.Errorf("%s: the capacity is %d", name, w.Capacity)
		}
	}
}
