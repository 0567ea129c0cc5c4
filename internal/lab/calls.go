package lab

import (
	"cmp"
	"fmt"
	"time"

	"confucius-gw/internal/lab/traffic"
)

const (
	// callShare is the part of the link that a call takes unless told otherwise: just under the default reserve.
	callShare = 0.45

	// A call is judged from the start of a load. The load itself has slowStartFor to get going.
	slowStartFor = 3 * time.Second
	besideFor    = 9 * time.Second
)

// transfers is a load of long flows.
type transfers struct {
	label, congestion string
	flows             int
	upward            bool
}

var callScenarios = []Scenario{
	{
		Name: "transfers", About: "a call of 45% of the link beside 16 downloads, 8 BBR downloads or, upward, 4 uploads of its own device",
		takes: []input{controllers, streamRate},
		cases: func(p *Params) (cases []testCase) {
			loads := []transfers{{label: "16 downloads", flows: 16}, {label: "4 uploads", flows: 4, upward: true}}
			if p.Kernel {
				loads = append(loads, transfers{label: "8 BBR downloads", flows: 8, congestion: "bbr"})
			}
			for _, c := range p.Controllers {
				for _, load := range loads {
					cases = append(cases, testCase{label: fmt.Sprint(c, " ", load.label), run: func(t *trial) { load.beside(t, c) }})
				}
			}
			return cases
		},
	},
	{
		Name: "halving", About: "a stream and four downloads of its own device while the rate halves", takes: []input{controllers, streamRate},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				cases = append(cases, testCase{label: string(c), run: func(t *trial) { halving(t, c) }})
			}
			return cases
		},
	},
	{
		Name: "poser", About: "a flow that looks like a call and then floods, beside another device's four downloads",
		cases: only(testCase{label: "flood at twice the rate", run: poser}),
	},
	{
		Name: "l4s", About: "an L4S sender, as a download and as a stream, beside CUBIC downloads (needs -kernel)", kernelOnly: true,
		cases: only(l4sCase("download", 1), l4sCase("download", 4), l4sCase("stream", 4)),
	},
}

func (l transfers) beside(t *trial, c traffic.Controller) {
	callPath, path, link := t.path(0, 0), t.path(0, 1), t.Rate
	callPath.Upward, path.Congestion = l.upward, l.congestion
	open := path.Download
	if l.upward {
		open, link = path.Upload, t.Up
	}
	call := t.stream(callPath, c, cmp.Or(t.Stream, link.Times(callShare)))
	stop := t.watch(call, &traffic.Meter{})
	before := t.warm(call)

	start := call.mark()
	meters := append(t.start(l.flows, open), &call.Meter)
	t.sleep(slowStartFor)
	rates := traffic.Rates(t.ctx, besideFor, meters...)
	t.loadedSince(start.at)
	t.recordStream(call, start)
	t.recordKept(before, call.rateSince(start))
	t.record("transfers_of_the_rest_pct", 100*float64(sum(rates[:l.flows]))/float64(link-rates[l.flows]))
	stop("", start.at)
}

func halving(t *trial, c traffic.Controller) {
	stream := t.stream(t.path(0, 0), c, t.bitrate())
	stop := t.watch(stream, &traffic.Meter{})
	before := t.warm(stream)
	start := stream.mark()
	t.check(t.setRate(t.Rate / 2))
	t.start(4, t.path(0, 1).Download)
	t.sleep(slowStartFor)
	t.loadedSince(start.at)
	kept := traffic.Rates(t.ctx, slowStartFor, &stream.Meter)[0]
	t.recordStream(stream, start)
	t.recordKept(before, kept)
	stop("", start.at)
}

func poser(t *trial) {
	_, err := t.path(0, 0).Poser(t.ctx, t.Rate/10, 2*t.Rate, settleFor)
	t.check(err)
	others := t.start(4, t.path(1, 1).Download)
	t.sleep(settleFor)
	start := time.Now()
	share := func(d time.Duration) float64 {
		return 100 * float64(sum(traffic.Rates(t.ctx, d, others...))) / float64(t.Rate)
	}
	t.record("other_device_at_first_pct", share(time.Second))
	t.record("other_device_later_pct", share(settleFor))
	t.loadedSince(start)
}

func l4sCase(kind string, downloads int) testCase {
	return testCase{label: fmt.Sprint(kind, " beside ", downloads), run: func(t *trial) {
		flow, err := t.path(0, 0).Scalable(t.ctx, kind == "download")
		t.check(err)
		start := time.Now()
		t.sleep(time.Second)
		idle := traffic.Quantile(flow.Between(start, time.Now()), 0.02)
		rates, since := t.steady(append(t.start(downloads, t.path(0, 1).Download), &flow.Meter)...)
		t.recordTime("queue_p99", probe{&flow.Delays, idle}.added(since, 0.99))
		t.recordTime("queue_median", probe{&flow.Delays, idle}.added(since, 0.5))
		t.record("of_its_share_pct", 100*float64(rates[downloads])*float64(len(rates))/float64(t.Rate))
		t.recordRate("total", sum(rates))
	}}
}
