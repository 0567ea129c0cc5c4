package lab

import (
	"fmt"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	traceFor = 40 * time.Second

	// dropFor is the least time for which a stream is watched after a fall, as a lull can hide a second stall.
	dropFor = 12 * time.Second

	// followWithin is how long auto has after each step before it is judged.
	followWithin = 8 * time.Second
	judgeFor     = 6 * time.Second

	// bloatedQueue is a second at 10 Mbit/s, and 200 ms at 50.
	bloatedQueue = 1250 * kB
)

var withAndWithoutZhuge = Params{Rate: 30 * shaper.Mbit, RTT: 50 * time.Millisecond, Systems: []testbed.System{"confucius", testbed.Zhuge}}

var changingScenarios = []Scenario{
	{
		Name: "drop", About: "a stream while the rate falls by 5, 10 and 15 times", Defaults: withAndWithoutZhuge, takes: []input{controllers, streamRate},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				for _, factor := range []shaper.Rate{5, 10, 15} {
					cases = append(cases, testCase{label: fmt.Sprintf("%s 1/%d", c, factor), run: func(t *trial) { drop(t, c, factor) }})
				}
			}
			return cases
		},
	},
	{
		Name: "wireless", About: "a stream on a link that follows each -trace", Defaults: withAndWithoutZhuge, takes: []input{controllers, streamRate, traces},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				for _, trace := range p.Traces {
					cases = append(cases, testCase{label: fmt.Sprint(c, " ", trace.Name), run: func(t *trial) { wireless(t, c, trace.first(traceFor)) }})
				}
			}
			return cases
		},
	},
	{
		Name: "steady", About: "streams that fill a steady link, alone and as a pair of which Zhuge helps the first",
		Defaults: withAndWithoutZhuge, takes: []input{controllers},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				cases = append(cases, steadyCase(c, "alone", 1), steadyCase(c, "pair", 2))
			}
			return cases
		},
	},
	{
		Name: "auto", About: "no rate given, and a bloated queue at the ISP whose rate steps between -rate and a fifth of it",
		Defaults: Params{Rate: 50 * shaper.Mbit, Systems: []testbed.System{testbed.None, "confucius"}},
		ownISP:   true,
		cases:    func(p *Params) []testCase { return []testCase{autoCase(p, "download"), autoCase(p, "upload")} },
	},
	{
		Name: "auto-traces", About: "auto beside fixed rates, with an ISP that follows each -trace",
		Defaults: Params{Systems: []testbed.System{"confucius"}}, takes: []input{traces}, ownISP: true, cases: autoTraceCases,
	},
}

// fallAtTheGateway keeps the ISP from slowing down too. Zhuge is for a last hop that falls, with the queue in front of it.
func (t *trial) fallAtTheGateway() { t.leastISP = t.spec.Down.ISP }

func drop(t *trial, c traffic.Controller, factor shaper.Rate) {
	t.fallAtTheGateway()
	stream := t.stream(t.path(0, 0), c, t.bitrate())
	stop := t.watch(stream, &traffic.Meter{})
	before := t.warm(stream)
	start := stream.mark()
	t.check(t.setRate(t.Rate / factor))
	t.sleep(dropFor)
	t.settle(stream, 30*time.Second)
	t.loadedSince(start.at)
	t.recordStream(stream, start)
	t.recordRate("stream_before", before)
	stop("", start.at)
}

func wireless(t *trial, c traffic.Controller, steps []Step) {
	t.fallAtTheGateway()
	t.check(t.setRate(steps[0].Rate))
	stream := t.stream(t.path(0, 0), c, min(t.bitrate(), meanRate(steps)))
	stop := t.watch(stream, &traffic.Meter{})
	t.warm(stream)
	start := stream.mark()
	t.check(play(t.ctx, steps, t.setRate))
	t.loadedSince(start.at)
	t.recordStream(stream, start)
	t.recordRate("stream", stream.rateSince(start))
	stop("", start.at)
}

func (t *trial) recordForecasts() {
	s, err := t.bed.Status()
	t.check(err)
	z := s.Download.Zhuge
	t.record("forecast_error_median_ms", z.ErrorMedianMS)
	t.record("forecast_error_p90_ms", z.ErrorP90MS)
	t.record("queue_median_ms", z.DelayMedianMS)
	t.record("queue_p90_ms", z.DelayP90MS)
}

func steadyCase(c traffic.Controller, label string, n int) testCase {
	return testCase{label: fmt.Sprint(c, " ", label), run: func(t *trial) {
		var streams []viewing
		var meters []*traffic.Meter
		for client := range n {
			streams = append(streams, t.stream(t.path(client, 0), c, t.Rate/shaper.Rate(n)))
			meters = append(meters, &streams[client].Meter)
		}
		t.warm(streams...)
		t.sleep(settleFor - warmUp)
		for i, rate := range traffic.Rates(t.ctx, 2*measureFor, meters...) {
			t.recordRate([]string{"first", "second"}[i], rate)
		}
	}}
}

func onAuto(s *testbed.Spec) {
	s.Down.Auto, s.Up.Auto, s.Down.ISPQueue, s.Up.ISPQueue = true, true, bloatedQueue, bloatedQueue
}

func autoCase(p *Params, direction string) testCase {
	tune := func(s *testbed.Spec) {
		onAuto(s)
		s.Down.ISP, s.Up.ISP = p.Rate, p.Rate
	}
	return testCase{direction, tune, func(t *trial) {
		path := t.path(0, 0)
		probe, open := t.probe(path), path.Download
		if direction == "upload" {
			open = path.Upload
		}
		meters := t.start(4, open)
		var shares []float64
		var delays []time.Duration
		for _, capacity := range []shaper.Rate{t.Rate, t.Rate / 5, t.Rate, t.Rate / 5} {
			if direction == "upload" {
				t.bed.SetISP(t.Rate, capacity)
			} else {
				t.bed.SetISP(capacity, t.Rate)
			}
			t.sleep(followWithin)
			since := time.Now()
			shares = append(shares, 100*float64(sum(traffic.Rates(t.ctx, judgeFor, meters...)))/float64(capacity))
			delays = append(delays, probe.added(since, 0.95))
		}
		t.record("worst_step_goodput_pct", slices.Min(shares))
		t.recordTime("worst_step_added_p95", slices.Max(delays))
	}}
}

func autoTraceCases(p *Params) (cases []testCase) {
	for _, trace := range p.Traces {
		steps := trace.first(traceFor)
		add := func(label string, fixed shaper.Rate) {
			cases = append(cases, testCase{trace.Name + " " + label, func(s *testbed.Spec) {
				onAuto(s)
				s.Down.Auto, s.Down.Rate = fixed == 0, fixed
			}, func(t *trial) { followTrace(t, steps) }})
		}
		add("auto", 0)
		add("fixed at mean", meanRate(steps))
		add("fixed at p10", lowRate(steps))
	}
	return cases
}

func followTrace(t *trial, steps []Step) {
	path := t.path(0, 0)
	probe := t.probe(path)
	t.bed.SetISP(steps[0].Rate, t.Up)
	meters, since := t.start(4, path.Download), time.Now()
	t.check(play(t.ctx, steps, func(r shaper.Rate) error {
		t.bed.SetISP(r, t.Up)
		return nil
	}))
	var bytes shaper.Bytes
	for _, m := range meters {
		bytes += m.Bytes()
	}
	t.record("goodput_pct", 100*float64(shaper.RateOf(bytes, time.Since(since)))/float64(meanRate(steps)))
	t.recordTime("added_median", probe.added(since, 0.5))
	t.recordTime("added_p95", probe.added(since, 0.95))
}
