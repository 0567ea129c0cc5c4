package lab

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	kB shaper.Bytes = 1000

	// readFor is the least time between two pages beside one call.
	readFor = 3 * time.Second
)

var threePages = []traffic.Page{traffic.Uniform(60, 15*kB), traffic.Uniform(20, 100*kB), traffic.Uniform(5, 600*kB)}

var pageScenarios = []Scenario{
	{
		Name: "page", About: "a stream while a page loads on the same device; each -page is a case",
		Defaults: Params{Pages: threePages[1:2]}, takes: []input{controllers, streamRate, pages},
		cases: func(p *Params) []testCase { return eachPage(p, p.Pages...) },
	},
	{
		Name: "pages", About: "a stream while pages load, summed over them: by default 60x15kB, 20x100kB and 5x600kB",
		Defaults: Params{Pages: threePages}, takes: []input{controllers, streamRate, pages, transports},
		cases: func(p *Params) (cases []testCase) {
			for _, tr := range p.Transports {
				label := string(tr)
				if len(p.Transports) == 1 {
					label = ""
				}
				cases = append(cases, eachController(p, label, pageLoads{pages: p.Pages, transport: tr}, tr.tune)...)
			}
			return cases
		},
	},
	{
		Name: "flows", About: "pages of 5 to 100 flows of 15 kB", takes: []input{controllers, streamRate},
		cases: func(p *Params) []testCase {
			return eachPage(p, traffic.Uniform(5, 15*kB), traffic.Uniform(20, 15*kB), traffic.Uniform(50, 15*kB), traffic.Uniform(100, 15*kB))
		},
	},
	{
		Name: "sizes", About: "pages of 5 flows of 15 kB to 9 MB", takes: []input{controllers, streamRate},
		cases: func(p *Params) []testCase {
			return eachPage(p, traffic.Uniform(5, 15*kB), traffic.Uniform(5, 150*kB), traffic.Uniform(5, 1500*kB), traffic.Uniform(5, 9000*kB))
		},
	},
	{
		Name: "real", About: "pages on a link that follows each -trace",
		Defaults: Params{Pages: threePages}, takes: []input{controllers, streamRate, pages, traces},
		cases: func(p *Params) (cases []testCase) {
			for i := range p.Traces {
				cases = append(cases, eachController(p, p.Traces[i].Name, pageLoads{pages: p.Pages, trace: &p.Traces[i]}, nil)...)
			}
			return cases
		},
	},
	{
		Name: "doubling", About: "the time in which a new flow's weight doubles, from 60 ms to 1 s",
		Defaults: Params{Pages: threePages[1:2], Systems: []testbed.System{"confucius"}}, takes: []input{controllers, streamRate, pages},
		cases: sweep("doubling", "60ms", "125ms", "250ms", "500ms", "1s"),
	},
	{
		Name: "guard", About: "the guard's scale, from 25 ms to 200 ms",
		Defaults: Params{Pages: threePages, Systems: []testbed.System{"confucius"}}, takes: []input{controllers, streamRate, pages},
		cases: sweep("guard", "25ms", "50ms", "75ms", "125ms", "200ms"),
	},
	{
		Name: "streams", About: "1 to 5 streams while a page loads; stall is their mean",
		Defaults: Params{Pages: threePages[1:2]}, takes: []input{controllers, streamRate, pages},
		cases: func(p *Params) (cases []testCase) {
			for n := 1; n <= 5; n++ {
				cases = append(cases, eachController(p, fmt.Sprint("x", n), pageLoads{pages: p.Pages, moreStreams: n - 1}, nil)...)
			}
			return cases
		},
	},
	{
		Name: "alone", About: "pages with the line to themselves", Defaults: Params{Pages: threePages}, takes: []input{pages},
		cases: only(testCase{label: "no other traffic", run: func(t *trial) { pagesAgainst(t, 0) }}),
	},
	{
		Name: "downloads", About: "pages against four long downloads, with no stream",
		Defaults: Params{Pages: threePages}, takes: []input{pages},
		cases: only(testCase{label: "4 downloads", run: func(t *trial) { pagesAgainst(t, 4) }}),
	},
}

// sweep tries each value for a key of [confucius].
func sweep(key string, values ...string) func(*Params) []testCase {
	return func(p *Params) (cases []testCase) {
		for _, value := range values {
			cases = append(cases, eachController(p, value, pageLoads{pages: p.Pages}, func(s *testbed.Spec) {
				s.Confucius[key] = value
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

// pageLoads loads pages one after another. A model starts afresh for each. A browser's call
// lasts through them all, as what one page costs it is still missing at the next.
type pageLoads struct {
	controller  traffic.Controller
	pages       []traffic.Page
	transport   Transport // CUBIC if empty
	moreStreams int
	trace       *Trace
}

// pageTotals is what the pages and the streams beside them have come to.
type pageTotals struct {
	verdicts     []verdict
	loading      time.Duration
	before, kept []shaper.Rate
}

func (l pageLoads) run(t *trial) {
	var total pageTotals
	together := 1
	if l.controller == traffic.Chromium {
		together = len(l.pages)
	}
	for pages := range slices.Chunk(l.pages, together) {
		t.phase(func() { l.load(t, pages, &total) })
		t.sleep(2 * t.RTT) // for the queues to empty
	}
	t.recordVerdicts(l.controller, 1+l.moreStreams, total.verdicts...)
	t.recordTime("page", total.loading)
	t.recordKept(sum(total.before)/shaper.Rate(len(total.before)), slices.Min(total.kept))
}

// load starts the streams, and loads the pages beside them.
func (l pageLoads) load(t *trial, pages []traffic.Page, total *pageTotals) {
	load, streams := t.loader(l.transport), l.begin(t)
	var meter traffic.Meter
	stop := t.watch(streams[0], &meter)
	total.before = append(total.before, t.warm(streams...))
	var marks []mark
	for _, s := range streams {
		marks = append(marks, s.mark())
	}
	var names []string
	for i, page := range pages {
		start, sent := time.Now(), sentBy(streams)
		took, err := load(page, &meter)
		t.check(err)
		t.loadedSince(start)
		total.loading, total.kept = total.loading+took, append(total.kept, shaper.RateOf(sentBy(streams)-sent, time.Since(start)))
		t.settle(streams[0], 15*time.Second)
		if i < len(pages)-1 {
			t.sleep(time.Until(start.Add(took + readFor)))
		}
		names = append(names, page.Name)
	}
	for i, s := range streams {
		total.verdicts = append(total.verdicts, t.judge(s, marks[i]))
	}
	stop(strings.Join(names, ", "), marks[0].at)
}

func sentBy(streams []viewing) (bytes shaper.Bytes) {
	for _, s := range streams {
		bytes += s.Bytes()
	}
	return bytes
}

func (l pageLoads) begin(t *trial) (streams []viewing) {
	rate, n := t.Rate, 1+l.moreStreams
	if l.trace != nil {
		rate = meanRate(l.trace.first(10 * time.Second))
		go func(ctx context.Context, set func(shaper.Rate) error) {
			// It fails only if the gateway has gone, and then the page load fails too.
			_ = play(ctx, l.trace.first(trialLimit), set)
		}(t.ctx, t.rateSetter())
	}
	for range n {
		streams = append(streams, t.stream(t.path(0, 0), l.controller, cmp.Or(t.Stream, rate.Times(streamShare/float64(n)))))
	}
	return streams
}

func pagesAgainst(t *trial, downloads int) {
	t.start(downloads, t.path(0, 0).Download)
	var loading time.Duration
	for _, page := range t.Pages {
		t.sleep(warmUp)
		start := time.Now()
		took, err := t.path(0, 1).Load(t.ctx, page, &traffic.Meter{})
		t.check(err)
		t.loadedSince(start)
		loading += took
	}
	t.recordTime("page", loading)
}
