package lab

import (
	"context"
	"fmt"
	"strings"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	kB shaper.Bytes = 1000

	// warmUp lets a stream reach its bitrate before a page loads.
	warmUp = 4 * time.Second
)

var threePages = []traffic.Page{traffic.Uniform(60, 15*kB), traffic.Uniform(20, 100*kB), traffic.Uniform(5, 600*kB)}

var pageScenarios = []Scenario{
	{
		Name: "page", About: "a stream while a page loads on the same device; each -page is a case",
		Defaults: Params{Pages: threePages[1:2]}, takes: []input{controllers, pages},
		cases: func(p *Params) []testCase { return eachPage(p, p.Pages...) },
	},
	{
		Name: "pages", About: "a stream while pages load, summed over them: by default 60x15kB, 20x100kB and 5x600kB",
		Defaults: Params{Pages: threePages}, takes: []input{controllers, pages},
		cases: func(p *Params) []testCase { return eachController(p, "", pageLoads{pages: p.Pages}, nil) },
	},
	{
		Name: "flows", About: "pages of 5 to 100 flows of 15 kB", takes: []input{controllers},
		cases: func(p *Params) []testCase {
			return eachPage(p, traffic.Uniform(5, 15*kB), traffic.Uniform(20, 15*kB), traffic.Uniform(50, 15*kB), traffic.Uniform(100, 15*kB))
		},
	},
	{
		Name: "sizes", About: "pages of 5 flows of 15 kB to 9 MB", takes: []input{controllers},
		cases: func(p *Params) []testCase {
			return eachPage(p, traffic.Uniform(5, 15*kB), traffic.Uniform(5, 150*kB), traffic.Uniform(5, 1500*kB), traffic.Uniform(5, 9000*kB))
		},
	},
	{
		Name: "real", About: "pages on a link that follows each -trace",
		Defaults: Params{Pages: threePages}, takes: []input{controllers, pages, traces},
		cases: func(p *Params) (cases []testCase) {
			for i := range p.Traces {
				cases = append(cases, eachController(p, p.Traces[i].Name, pageLoads{pages: p.Pages, trace: &p.Traces[i]}, nil)...)
			}
			return cases
		},
	},
	{
		Name: "doubling", About: "the time in which a new flow's weight doubles, from 60 ms to 1 s",
		Defaults: Params{Pages: threePages[1:2], Systems: []testbed.System{"confucius"}}, takes: []input{controllers, pages},
		cases: sweep("doubling", "60ms", "125ms", "250ms", "500ms", "1s"),
	},
	{
		Name: "guard", About: "the guard's scale, from 25 ms to 200 ms",
		Defaults: Params{Pages: threePages, Systems: []testbed.System{"confucius"}}, takes: []input{controllers, pages},
		cases: sweep("guard", "25ms", "50ms", "75ms", "125ms", "200ms"),
	},
	{
		Name: "streams", About: "1 to 5 streams while a page loads; stall is their mean",
		Defaults: Params{Pages: threePages[1:2]}, takes: []input{controllers, pages},
		cases: func(p *Params) (cases []testCase) {
			for n := 1; n <= 5; n++ {
				cases = append(cases, eachController(p, fmt.Sprint("x", n), pageLoads{pages: p.Pages, moreStreams: n - 1}, nil)...)
			}
			return cases
		},
	},
	{
		Name: "downloads", About: "pages against four long downloads, with no stream",
		Defaults: Params{Pages: threePages}, takes: []input{pages},
		cases: func(*Params) []testCase { return []testCase{{label: "4 downloads", run: pagesAgainstDownloads}} },
	},
}

// sweep tries each value for a key of [confucius].
func sweep(key string, values ...string) func(*Params) []testCase {
	return func(p *Params) (cases []testCase) {
		for _, value := range values {
			cases = append(cases, eachController(p, value, pageLoads{pages: p.Pages}, func(s *testbed.Spec) {
				s.Extra = fmt.Sprintf("[confucius]\n%s = '%s'\n", key, value)
			})...)
		}
		return cases
	}
}

func eachPage(p *Params, pages ...traffic.Page) (cases []testCase) {
	for _, page := range pages {
		cases = append(cases, eachController(p, page.Name, pageLoads{pages: []traffic.Page{page}}, nil)...)
	}
	return cases
}

func eachController(p *Params, label string, loads pageLoads, tune func(*testbed.Spec)) (cases []testCase) {
	for _, loads.controller = range p.Controllers {
		cases = append(cases, testCase{strings.TrimSpace(string(loads.controller) + " " + label), tune, loads.run})
	}
	return cases
}

// pageLoads loads pages one after another, each against fresh streams.
type pageLoads struct {
	controller  traffic.Controller
	pages       []traffic.Page
	moreStreams int
	trace       *Trace
}

func (l pageLoads) run(t *trial) {
	var stall, worst, loading time.Duration
	var before shaper.Rate
	for _, page := range l.pages {
		t.phase(func() {
			streams, meters := l.begin(t)
			var meter traffic.Meter
			stop := t.watch(streams[0], &meter)
			t.sleep(warmUp - time.Second)
			before += sum(traffic.Rates(t.ctx, time.Second, meters...))
			start := time.Now()
			took, err := t.bed.Path(0, 1).Load(t.ctx, page, &meter)
			t.check(err)
			t.settle(streams[0], 15*time.Second)
			for _, s := range streams {
				frames := s.Frames(start, time.Now())
				stall, worst = stall+traffic.Stall(frames)/time.Duration(len(streams)), max(worst, traffic.Quantile(frames, 1))
			}
			loading += took
			stop(page.Name, start)
		})
		t.sleep(2 * t.RTT) // for the queues to empty
	}
	t.recordTime("stall", stall)
	t.recordTime("worst_frame", worst)
	t.recordTime("page", loading)
	t.recordRate("stream_before", before/shaper.Rate(len(l.pages)))
}

func (l pageLoads) begin(t *trial) (streams []*traffic.Stream, meters []*traffic.Meter) {
	rate, n := t.Rate, 1+l.moreStreams
	if l.trace != nil {
		rate = meanRate(l.trace.first(10 * time.Second))
		go func(ctx context.Context, bed testbed.Bed) {
			// It fails only if the gateway has gone, and then the page load fails too.
			_ = play(ctx, l.trace.first(trialLimit), func(r shaper.Rate) error { return bed.SetRates(r, 0) })
		}(t.ctx, t.bed)
	}
	for range n {
		s := t.stream(t.bed.Path(0, 0), l.controller, rate.Times(streamShare/float64(n)))
		streams, meters = append(streams, s), append(meters, &s.Meter)
	}
	return streams, meters
}

func pagesAgainstDownloads(t *trial) {
	t.start(4, t.bed.Path(0, 0).Download)
	var loading time.Duration
	for _, page := range t.Pages {
		t.sleep(warmUp)
		took, err := t.bed.Path(0, 1).Load(t.ctx, page, &traffic.Meter{})
		t.check(err)
		loading += took
	}
	t.recordTime("page", loading)
}
