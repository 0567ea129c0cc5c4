package lab

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// trial is one run of a case on one system. As with testing.T, a step that fails ends it.
type trial struct {
	*Params
	ctx  context.Context
	spec testbed.Spec
	bed  testbed.Bed
	err  error

	leastISP shaper.Rate // below which the ISP does not follow the rate

	readings  []reading
	timelines []Timeline
	bystander bystander

	watchers sync.WaitGroup // they end with ctx, and may warn
	mu       sync.Mutex
	warnings []string
}

// warn notes a reason to doubt the trial's figures.
func (t *trial) warn(text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.warnings = append(t.warnings, text)
}

func (t *trial) path(client, server int) traffic.Path {
	path := t.bed.Path(client, server)
	path.Delay = t.RTT / 2
	return path
}

// setRate changes the download's rate. The ISP's, if it has one, keeps in step.
func (t *trial) setRate(rate shaper.Rate) error { return t.rateSetter()(rate) }

// rateSetter returns a setRate that may outlive the trial.
func (t *trial) rateSetter() func(shaper.Rate) error {
	bed, headroom, up, least := t.bed, t.ISP.Headroom, t.spec.Up.ISP, t.leastISP
	return func(rate shaper.Rate) error {
		if headroom != 0 {
			bed.SetISP(max(rate.Times(headroom), least), up)
		}
		return bed.SetRates(rate, 0)
	}
}

// bitrate is the most that a stream sends.
func (t *trial) bitrate() shaper.Rate { return cmp.Or(t.Stream, t.Rate.Times(streamShare)) }

type reading struct {
	name  string
	value float64
}

// record notes a figure. Its name ends in its unit.
func (t *trial) record(name string, value float64) {
	t.readings = append(t.readings, reading{name, value})
}

func (t *trial) recordTime(name string, d time.Duration) { t.record(name+"_ms", d.Seconds()*1000) }

func (t *trial) recordRate(name string, r shaper.Rate) { t.record(name+"_mbps", r.Mbits()) }

func (t *trial) check(err error) {
	if err != nil {
		t.err = err
		runtime.Goexit()
	}
}

func (t *trial) sleep(d time.Duration) {
	if !traffic.Sleep(t.ctx, d) {
		t.check(t.ctx.Err())
	}
}

// phase runs f, and then stops the traffic that f started.
func (t *trial) phase(f func()) {
	outer := t.ctx
	ctx, cancel := context.WithCancel(outer)
	defer cancel()
	t.ctx = ctx
	f()
	t.ctx = outer
}

// start opens n flows at once.
func (t *trial) start(n int, open func(context.Context) (*traffic.Meter, error)) []*traffic.Meter {
	meters, errs := make([]*traffic.Meter, n), make([]error, n)
	var opening sync.WaitGroup
	for i := range n {
		opening.Go(func() { meters[i], errs[i] = open(t.ctx) })
	}
	opening.Wait()
	for _, err := range errs {
		t.check(err)
	}
	return meters
}

func (t *trial) constant(path traffic.Path, rate shaper.Rate) *traffic.Datagrams {
	c, err := path.Constant(t.ctx, rate)
	t.check(err)
	return c
}

const probeInterval = 20 * time.Millisecond

// probe is a sparse flow whose round trip on the idle path is known.
type probe struct {
	*traffic.Delays
	idle time.Duration
}

func (t *trial) probe(path traffic.Path) probe {
	return t.probeEvery(path, probeInterval, time.Second)
}

// probeEvery starts a probe, and gives it some time on the idle path.
func (t *trial) probeEvery(path traffic.Path, interval, idleFor time.Duration) probe {
	delays, err := path.Probe(t.ctx, interval)
	t.check(err)
	start := time.Now()
	t.sleep(idleFor)
	// Other trials that start at the same time would raise the median, and hide as much delay later.
	return probe{delays, traffic.Quantile(delays.Between(start, time.Now()), 0.1)}
}

// added returns a quantile of the delay that load has added since the given time.
func (p probe) added(since time.Time, q float64) time.Duration {
	return traffic.Quantile(p.Between(since, time.Now()), q) - p.idle
}

func sum(rates []shaper.Rate) (total shaper.Rate) {
	for _, r := range rates {
		total += r
	}
	return total
}

// jain is Jain's fairness index: 1 if all are equal, 1/n if one has everything.
func jain(rates []shaper.Rate) float64 {
	squares := 0.0
	for _, r := range rates {
		squares += r.Mbits() * r.Mbits()
	}
	total := sum(rates).Mbits()
	return total * total / max(float64(len(rates))*squares, 1e-12)
}

// watch samples a stream's and a page's bandwidth until stop is called, which keeps a timeline around the given moment.
func (t *trial) watch(stream viewing, page *traffic.Meter) (stop func(label string, zero time.Time)) {
	type sample struct {
		at    time.Time
		rates []shaper.Rate
	}
	var samples []sample
	ctx, cancel := context.WithCancel(t.ctx)
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for {
			rates := traffic.Rates(ctx, 100*time.Millisecond, &stream.Meter, page)
			if ctx.Err() != nil {
				return
			}
			samples = append(samples, sample{time.Now(), rates})
		}
	})
	return func(label string, zero time.Time) {
		cancel()
		sampler.Wait()
		line, from := Timeline{Label: label}, zero.Add(-time.Second)
		for _, f := range stream.Frames(from, time.Now().Add(-traffic.Late)) {
			line.FrameDelay = append(line.FrameDelay, Point{f.At.Sub(zero).Seconds(), f.Delay.Seconds() * 1000})
		}
		for _, s := range samples {
			if x := s.at.Sub(zero).Seconds(); s.at.After(from) {
				line.Stream, line.Page = append(line.Stream, Point{x, s.rates[0].Mbits()}), append(line.Page, Point{x, s.rates[1].Mbits()})
			}
		}
		countWhenCarried(line.Page, max(t.spec.Down.Rate, t.Rate))
		t.timelines = append(t.timelines, line)
	}
}

// countWhenCarried moves what is above the line's rate to the samples before it. TCP hands over at once
// all that waited behind a lost packet, which crossed the line earlier.
func countWhenCarried(mbits []Point, line shaper.Rate) {
	early := 0.0
	for i, sample := range slices.Backward(mbits) {
		mbits[i].Y = min(sample.Y+early, line.Mbits())
		early += sample.Y - mbits[i].Y
	}
}
