package tune

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// user runs a speed test, again and again, on a line of 100 and 10 Mbit/s.
type user struct {
	calmUpTo  float64 // the part of the line that can be used without a queue
	noUpload  bool
	boost     time.Duration // for which the line is 2.5 times as fast
	stopAfter time.Duration

	now time.Duration
	s   status.Status
}

func (u *user) gateway(_ context.Context, rates [2]shaper.Rate) (status.Status, error) {
	u.now += PollEvery
	u.s.Shaping, u.s.UptimeSeconds = true, u.now.Seconds()
	for d, out := range u.s.Directions() {
		capacity, begins := []shaper.Rate{100 * shaper.Mbit, 10 * shaper.Mbit}[d], time.Duration(5+10*d)*time.Second
		at := u.now%(30*time.Second) - begins
		out.Line = status.Line{Sampled: true, Busy: at >= 0 && at < 8*time.Second && (d == 0 || !u.noUpload) && u.now < u.stopAfter}
		if !out.Line.Busy {
			continue
		}
		if at < u.boost {
			capacity = capacity.Times(2.5)
		}
		sent := rates[d]
		if sent == shaper.Unlimited {
			sent = capacity.Times(1 + 0.3*float64(d)) // an upload fills the queue faster than it drains
		}
		if out.WireBytes += uint64(sent.BytesIn(PollEvery)); sent > capacity.Times(u.calmUpTo) {
			out.Line.Full, out.Line.FullAtBPS, out.Line.DelayMS = true, int64(capacity), 200
		}
	}
	return u.s, nil
}

func TestWhatItPrints(t *testing.T) {
	for name, c := range map[string]struct {
		user
		want string
	}{
		"a usual line":              {user{calmUpTo: 0.97, stopAfter: time.Hour}, "[download]\nrate = \"92Mbit\"\n\n[upload]\nrate = \"9.5Mbit\"\n"},
		"one that needs more room":  {user{calmUpTo: 0.87, stopAfter: time.Hour}, "\"85.6Mbit\"\n\n[upload]\nrate = \"8.22Mbit\"\n"},
		"one that never calms":      {user{stopAfter: time.Hour}, `use "auto"` + "\n"},
		"no queue without shaping":  {user{calmUpTo: 2, stopAfter: time.Hour}, "this is too low\n"},
		"only the download is seen": {user{calmUpTo: 0.97, noUpload: true, stopAfter: 30 * time.Second}, "\"92Mbit\"  # its delay has not been checked\n"},
	} {
		var out strings.Builder
		if _, err := Run(t.Context(), c.gateway, "", &out); err != nil || !strings.HasSuffix(out.String(), c.want) {
			t.Errorf("%s: error %v after:\n%s", name, err, &out)
		}
	}
	if _, err := Run(t.Context(), new(user).gateway, "", new(strings.Builder)); !errors.Is(err, errNoTest) {
		t.Errorf("without a test the error is %v", err)
	}
}

func TestABoostIsSeenOrWarnedOf(t *testing.T) {
	for boost, c := range map[time.Duration]struct {
		rate shaper.Rate
		says string
	}{4 * time.Second: {92 * shaper.Mbit, "after a boost of 250 Mbit/s"}, time.Minute: {230 * shaper.Mbit, "Some lines have a boost"}} {
		var out strings.Builder
		u := user{calmUpTo: 0.97, stopAfter: time.Hour, boost: boost}
		if rates, err := Run(t.Context(), u.gateway, "", &out); err != nil || rates[0] != c.rate || !strings.Contains(out.String(), c.says) {
			t.Errorf("a boost of %v gives %v and error %v, after:\n%s", boost, rates, err, &out)
		}
	}
}
