package lab

import (
	"fmt"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

var fivePages = slices.Concat(threePages, []traffic.Page{traffic.Uniform(12, 400*kB), traffic.Uniform(4, 2000*kB)})

// distances are the round trips to the four servers.
var distances = [testbed.Hosts]time.Duration{10 * time.Millisecond, 40 * time.Millisecond, 100 * time.Millisecond, 200 * time.Millisecond}

var burstScenarios = []Scenario{
	{
		Name: "bursts", About: "what each -page alone does to another device, over each of -transports",
		Defaults: Params{Pages: fivePages}, takes: []input{pages, transports},
		cases: func(p *Params) (cases []testCase) {
			for _, transport := range p.Transports {
				for _, page := range p.Pages {
					cases = append(cases, testCase{fmt.Sprint(transport, " ", page.Name), transport.tune, func(t *trial) { burst(t, transport, page) }})
				}
			}
			return cases
		},
	},
	{
		Name: "distances", About: "long downloads from servers 10 to 200 ms away at once, and a small request beside them", ownRTT: true,
		Defaults: Params{RTT: distances[0], Systems: []testbed.System{testbed.Unpaced, "confucius"}},
		cases:    only(distanceCase(1), distanceCase(4)),
	},
}

// Transport is how a page is carried.
type Transport string

// Transports lists them: TCP with CUBIC, with BBR and with first windows of 30 packets; quic-go; and Chromium over TLS.
var Transports = []Transport{"cubic", "bbr", "iw30", "quic", "tls"}

func (tr Transport) needsKernel() bool { return tr != "cubic" && tr != "quic" }

func (tr Transport) tune(s *testbed.Spec) {
	if tr == "iw30" {
		s.FirstWindow = 30
	}
}

// loader readies the first client to load pages.
func (t *trial) loader(tr Transport) traffic.Loader {
	path, protocol := t.path(0, 1), traffic.TCP
	switch tr {
	case "bbr":
		path.Congestion = "bbr"
	case "quic":
		protocol = traffic.QUIC
	case "tls":
		protocol = traffic.Browser
	}
	load, err := path.Loader(t.ctx, protocol)
	t.check(err)
	return load
}

func burst(t *trial, tr Transport, page traffic.Page) {
	load := t.loader(tr)
	start := time.Now()
	took, err := load(page, &traffic.Meter{})
	t.check(err)
	t.loadedSince(start)
	t.recordTime("page", took)
	t.sleep(2 * t.RTT) // for the bystander's last packets to come back
}

func distanceCase(each int) testCase {
	tune := func(s *testbed.Spec) {
		for i, rtt := range distances {
			s.Farther[i] = rtt - s.RTT
		}
	}
	return testCase{fmt.Sprint(each*len(distances), " downloads"), tune, func(t *trial) {
		var meters []*traffic.Meter
		start := time.Now()
		for server := range distances {
			meters = append(meters, t.start(each, t.path(0, server).Download)...)
		}
		t.sleep(settleFor)
		rates := traffic.Rates(t.ctx, measureFor, meters...)
		t.recordRate("goodput", sum(rates))
		t.recordRate("farthest", sum(rates[len(rates)-each:]))
		t.recordSmallRequests()
		t.loadedSince(start)
	}}
}

// recordSmallRequests times requests for 1 kB, one at a time and each on a new connection.
func (t *trial) recordSmallRequests() {
	var times []traffic.Sample
	for range 40 {
		took, err := t.path(0, 0).Load(t.ctx, traffic.Uniform(1, kB), &traffic.Meter{})
		t.check(err)
		times = append(times, traffic.Sample{Delay: took})
		t.sleep(100 * time.Millisecond)
	}
	t.recordTime("small_request_median", traffic.Quantile(times, 0.5))
	t.recordTime("small_request_p90", traffic.Quantile(times, 0.9))
}
