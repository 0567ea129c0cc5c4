package autorate

import (
	"slices"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/shaper"
)

const (
	ms   = time.Millisecond
	step = 5 * ms
	mbit = shaper.Mbit
)

// world is a fluid model of a line with a deep queue each way, and one connection to each of three servers.
type world struct {
	*Line
	now                 shaper.Instant
	capacity, demand    [2]shaper.Rate
	rates, lowest       [2]shaper.Rate
	queue, worst        [2]time.Duration
	base                [3]time.Duration
	silent, blind       bool
	outbound, returning []sighting
}

func newWorld() *world {
	w := &world{Line: New(), now: shaper.Instant(time.Hour), capacity: [2]shaper.Rate{50 * mbit, 20 * mbit}, base: [3]time.Duration{20 * ms, 40 * ms, 200 * ms}}
	cfg := conf.Default()
	w.Configure(&cfg)
	w.demand = [2]shaper.Rate{20 * shaper.Kbit, 20 * shaper.Kbit}
	w.run(time.Second)
	return w
}

// settled is a world that has found both rates under full load.
func settled() *world {
	w := newWorld()
	w.demand = [2]shaper.Rate{70 * mbit, 30 * mbit}
	w.run(20 * time.Second)
	return w
}

func (w *world) run(d time.Duration) {
	w.lowest, w.worst = w.rates, [2]time.Duration{}
	for end := w.now.Add(d); w.now < end; {
		w.now = w.now.Add(step)
		w.carry()
		w.sample()
		if w.now%shaper.Instant(Tick) != 0 {
			continue
		}
		for i, v := range w.Step(w.now) {
			w.rates[i], w.lowest[i] = v.Rate, min(w.lowest[i], v.Rate)
		}
	}
}

func (w *world) carry() {
	for i := range w.queue {
		offered := w.demand[i]
		if w.rates[i] != shaper.Unlimited {
			offered = min(offered, w.rates[i])
		}
		seen := offered
		if i == down && w.queue[i] > 0 {
			seen = w.capacity[i]
		}
		w.queue[i] = min(max(w.queue[i]+w.capacity[i].TimeFor(offered.BytesIn(step))-step, 0), time.Second)
		if w.worst[i] = max(w.worst[i], w.queue[i]); i == up || !w.silent {
			w.Taps[i].bytes.Add(int64(seen.BytesIn(step)))
		}
	}
}

func (w *world) sample() {
	for i := 0; i < len(w.base) && !w.blind; i++ {
		key, stamp := classify.Key{Dst: classify.Addr{byte(i + 1)}}, uint32(w.now/shaper.Instant(ms))
		w.Taps[up].sightings <- sighting{key: key, at: w.now, stamp: stamp}
		w.outbound = append(w.outbound, sighting{key: key.Reverse(), at: w.now.Add(w.base[i] + w.queue[up]), echo: stamp})
	}
	w.outbound = slices.DeleteFunc(w.outbound, func(s sighting) bool {
		if s.at <= w.now {
			w.returning = append(w.returning, sighting{key: s.key, at: s.at.Add(w.queue[down]), stamp: uint32(s.at / shaper.Instant(ms)), echo: s.echo})
		}
		return s.at <= w.now
	})
	w.returning = slices.DeleteFunc(w.returning, func(s sighting) bool {
		arrived := s.at <= w.now && !w.silent
		if arrived {
			s.at = max(s.at, w.now.Add(-step))
			w.Taps[down].sightings <- s
		}
		return arrived
	})
}

func TestFollowsStepsAndLeavesTheOtherDirectionAlone(t *testing.T) {
	for _, d := range []int{down, up} {
		w := settled()
		full := w.capacity[d]
		for _, capacity := range []shaper.Rate{full / 5, full, full / 5} {
			w.capacity[d] = capacity
			if w.run(8 * time.Second); w.lowest[1-d] < w.capacity[1-d].Times(0.75) {
				t.Errorf("direction %d at %v: the other sank to %v", d, capacity, w.lowest[1-d])
			}
			if w.run(10 * time.Second); w.lowest[d] < capacity.Times(0.8) || w.worst[d] > 60*ms {
				t.Errorf("direction %d at %v: rate down to %v, queue up to %v", d, capacity, w.lowest[d], w.worst[d])
			}
		}
	}
}

func TestWhatIsNotCongestionDoesNotSinkTheRate(t *testing.T) {
	for name, c := range map[string]struct {
		event func(*world)
		dip   float64 // how far the rate may fall for a moment
	}{
		"idleness": {func(w *world) {
			w.demand = [2]shaper.Rate{20 * shaper.Kbit, 20 * shaper.Kbit}
			w.base = [3]time.Duration{90 * ms, 90 * ms, 300 * ms}
		}, 1},
		"a radio's silence": {func(w *world) {
			w.silent = true
			w.run(300 * ms)
			w.silent = false
		}, 1},
		"one slow server": {func(w *world) { w.base[0] += 300 * ms }, 1},
		"no samples":      {func(w *world) { w.blind = true }, 1},
		"a longer route": {func(w *world) {
			for i := range w.base {
				w.base[i] += 40 * ms
			}
		}, 0.6},
	} {
		w := settled()
		w.demand = [2]shaper.Rate{30 * mbit, 12 * mbit}
		w.run(2 * time.Second)
		before := w.rates
		c.event(w)
		w.run(30 * time.Second)
		for d, rate := range before {
			if w.lowest[d] < rate.Times(c.dip) || w.rates[d] < rate {
				t.Errorf("%s: direction %d went from %v down to %v, and is at %v", name, d, rate, w.lowest[d], w.rates[d])
			}
		}
		if blind := w.Status()[down].State == NoSamples; blind != w.blind || w.Blind() != w.blind {
			t.Errorf("%s: its state is %q", name, w.Status()[down].State)
		}
	}
}

func TestStaysWithinItsBounds(t *testing.T) {
	w, cfg := settled(), conf.Default()
	cfg.Download.MaxRate, cfg.Upload.MinRate = 30*mbit, 8*mbit
	w.Configure(&cfg)
	w.capacity[up] = 6 * mbit
	if w.run(20 * time.Second); w.rates[down] != 30*mbit || w.lowest[up] != 8*mbit {
		t.Errorf("the download is at %v, and the upload fell to %v", w.rates[down], w.lowest[up])
	}
}
