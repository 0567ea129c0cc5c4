package tune

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// PollEvery is the time between two readings.
const PollEvery = 250 * time.Millisecond

// These are numbers of readings.
const (
	second = int(time.Second / PollEvery)

	// A direction's test is load that lasts from leastTest to mostTest. Its start, in which senders speed up, is left out.
	leastTest, mostTest = 4 * second, 30 * second
	runUp               = 3 * second / 2

	// A boost is a rate in the test's first seconds that is higher by boosted than in its last. A test of under longTest may end within one.
	boostSpan, longTest = 2 * second, 20 * second
	boosted             = 1.25

	// A speed test pauses between its two directions. The first may take a while to begin.
	otherWithin, firstWithin = 20 * second, 180 * second
)

var errNoTest = errors.New("no speed test was seen in three minutes; it must pass through this gateway, and last at least four seconds")

// reading is one direction at one time.
type reading struct {
	at     time.Duration
	sent   shaper.Bytes
	fullAt shaper.Rate // what the line carries, if a queue stands there
	delay  time.Duration
	seen   bool // the delay
}

// result is one direction's test. Its rate is 0 if there was none.
type result struct {
	rate  shaper.Rate
	delay time.Duration // that nine readings in ten stay within
	seen  bool
	boost shaper.Rate // what it carried at first, if that was more
	brief bool
}

// watch returns once the wanted directions have been tested, or one has and the other does not follow.
// Other traffic may pass for a test, so each direction keeps its fastest.
func watch(ctx context.Context, gateway Gateway, rates [2]shaper.Rate, wanted [2]bool) (results [2]result, err error) {
	var spells [2][]reading
	for left := firstWithin; ; left-- {
		s, err := gateway(ctx, rates)
		if err = cmp.Or(err, s.Health()); err != nil {
			return results, err
		}
		done := true
		for d, direction := range s.Directions() {
			if direction.Line.Busy {
				spells[d] = append(spells[d], readingOf(&s, d))
			}
			if !direction.Line.Busy || len(spells[d]) == mostTest {
				if r := judge(spells[d]); r.rate > results[d].rate {
					results[d], left = r, otherWithin
				}
				spells[d] = nil
			}
			done = done && (!wanted[d] || results[d].rate != 0)
		}
		if results == [2]result{} && left <= 0 {
			return results, errNoTest
		} else if done || left <= 0 {
			return results, nil
		}
	}
}

func readingOf(s *status.Status, direction int) reading {
	d := s.Directions()[direction]
	r := reading{
		at: time.Duration(s.UptimeSeconds * float64(time.Second)), sent: shaper.Bytes(d.WireBytes),
		delay: time.Duration((s.Verdict.GatewayDelayMS + d.Line.DelayMS) * float64(time.Millisecond)), seen: d.Line.Sampled,
	}
	if d.Line.Full {
		r.fullAt = shaper.Rate(d.Line.FullAtBPS)
	}
	return r
}

// judge measures a test, and after a boost only its end. Its very last second is left out of that, as senders may be stopping.
func judge(spell []reading) result {
	if len(spell) < leastTest {
		return result{}
	}
	r := measure(spell)
	if last := len(spell) - second - boostSpan - runUp; last >= boostSpan {
		if early, late := measure(spell[:runUp+boostSpan]), measure(spell[last:len(spell)-second]); early.rate > late.rate.Times(boosted) {
			r = late
			r.boost = early.rate
		}
	}
	r.brief = len(spell) < longTest
	return r
}

// measure prefers what the line carried while it had a queue, as an upload that fills one is sent faster than it is carried.
func measure(spell []reading) (r result) {
	var full, sent []shaper.Rate
	var delays []time.Duration
	for i := runUp; i < len(spell); i++ {
		now, before := &spell[i], &spell[i-second]
		sent = append(sent, shaper.RateOf(now.sent-before.sent, now.at-before.at))
		if now.fullAt != 0 {
			full = append(full, now.fullAt)
		}
		if now.seen {
			delays = append(delays, now.delay)
		}
	}
	if r.rate = quantile(sent, 0.5); len(full) > len(sent)/2 {
		r.rate = quantile(full, 0.5)
	}
	if r.seen = len(delays) > 0; r.seen {
		r.delay = quantile(delays, 0.9)
	}
	return r
}

func quantile[T cmp.Ordered](values []T, q float64) T {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1))]
}
