package lab

import (
	"context"
	"runtime"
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

	readings  []reading
	timelines []Timeline
}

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

// streamShare is the part of the link that a stream takes when it has it to itself: 16 of 20 Mbit/s.
const streamShare = 0.8

func (t *trial) stream(path traffic.Path, c traffic.Controller, most shaper.Rate) *traffic.Stream {
	s, err := path.Stream(t.ctx, c, most)
	t.check(err)
	return s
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

func (t *trial) constant(path traffic.Path, rate shaper.Rate) *traffic.Constant {
	c, err := path.Constant(t.ctx, rate)
	t.check(err)
	return c
}

// probe is a sparse flow whose round trip on the idle path is known.
type probe struct {
	*traffic.Delays
	idle time.Duration
}

func (t *trial) probe(path traffic.Path) probe {
	delays, err := path.Probe(t.ctx, 20*time.Millisecond)
	t.check(err)
	start := time.Now()
	t.sleep(time.Second)
	return probe{delays, traffic.Quantile(delays.Between(start, time.Now()), 0.5)}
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
func (t *trial) watch(stream *traffic.Stream, page *traffic.Meter) (stop func(label string, zero time.Time)) {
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
		t.timelines = append(t.timelines, line)
	}
}

// settle waits, for at most limit, until a stream's frames have been on time for a second.
func (t *trial) settle(stream *traffic.Stream, limit time.Duration) {
	for start := time.Now(); time.Since(start) < limit; {
		t.sleep(250 * time.Millisecond)
		if now := time.Now(); now.Sub(start) > time.Second && traffic.Stall(stream.Frames(now.Add(-time.Second), now)) == 0 {
			return
		}
	}
}
