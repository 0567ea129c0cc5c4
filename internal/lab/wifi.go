package lab

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	// Each speed of a Wi-Fi lasts wifiStepFor, and a game is judged from wifiSettles into it.
	wifiStepFor, wifiSettles = 6 * time.Second, time.Second

	wifiDownloads = 4
	usualCall     = 2500 * shaper.Kbit
)

var wifiScenarios = []Scenario{
	{
		Name: "wifi-steps", About: "a game and four downloads on one device, whose Wi-Fi steps through each speed of -wifi",
		Defaults: Params{Rate: 100 * shaper.Mbit, Up: 20 * shaper.Mbit, RTT: 20 * time.Millisecond, WiFi: mbits(30, 8, 20, 300, 8, 60)}, takes: []input{wifiRates, wifiQueue},
		cases: func(p *Params) []testCase {
			loads := []wifiLoad{{label: "cubic"}, {label: "quic", quic: true}}
			if p.Kernel {
				windows := wifiLoad{label: "windows", client: testbed.Client{NoTimestamps: true, StretchesACKs: true}}
				loads = append(loads, windows, wifiLoad{label: "bbr", congestion: "bbr"}, wifiLoad{label: "vpn", vpn: true})
			}
			return wifiCases(p, loads, wifiLoad.steps)
		},
	},
	{
		Name: "wifi-call", About: "a call on weak Wi-Fi, beside its device's downloads or pages, or a slower station's downloads in a shared queue",
		Defaults: Params{Rate: 50 * shaper.Mbit, Up: 10 * shaper.Mbit, WiFi: mbits(15), Pages: threePages},
		takes:    []input{controllers, streamRate, pages, wifiRates, wifiQueue},
		cases: func(p *Params) (cases []testCase) {
			p.Stream = cmp.Or(p.Stream, usualCall)
			for _, c := range p.Controllers {
				cases = append(cases, wifiCallCases(p, c)...)
			}
			return cases
		},
	},
	{
		Name: "wifi-traces", About: "a stream, alone and beside four downloads of its device, on Wi-Fi that follows each -trace",
		Defaults: Params{Rate: 50 * shaper.Mbit, Up: 10 * shaper.Mbit}, takes: []input{controllers, streamRate, wifiQueue, traces},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				for _, trace := range p.Traces {
					cases = append(cases, wifiTraceCase(p, c, &trace, 0), wifiTraceCase(p, c, &trace, wifiDownloads))
				}
			}
			return cases
		},
	},
	{
		Name: "wifi-cost", About: "what following Wi-Fi costs pages and downloads: on a cable, and on Wi-Fi with fq_codel, sleep, scans, a mesh's delay or a proxy for ARP",
		Defaults: Params{
			Rate: 50 * shaper.Mbit, Up: 10 * shaper.Mbit, WiFi: mbits(120, 25), Pages: threePages, Systems: []testbed.System{testbed.NoWiFi, "confucius"},
		},
		takes: []input{pages, wifiRates, wifiQueue},
		cases: func(p *Params) []testCase {
			cases, hops := []testCase{{label: "cable", run: wifiLoad{}.cost}}, harmlessHops
			if p.Kernel {
				hops = append(slices.Clone(hops), wifiLoad{label: "vpn", vpn: true})
			}
			for _, rate := range p.WiFi {
				for _, c := range wifiCases(&Params{WiFi: []shaper.Rate{rate}, WiFiQueue: p.WiFiQueue}, hops, wifiLoad.cost) {
					c.label = fmt.Sprint(rate, " ", c.label)
					cases = append(cases, c)
				}
			}
			return cases
		},
	},
}

var harmlessHops = []wifiLoad{
	{label: "plain"},
	{label: "fq_codel", point: testbed.AccessPoint{FQCoDel: true}},
	{label: "sleep", client: testbed.Client{Sleeps: true}},
	{label: "scans", client: testbed.Client{Scans: true}},
	{label: "mesh", point: testbed.AccessPoint{Delay: 30 * time.Millisecond}},
	{label: "quic", quic: true},
	{label: "proxy, quic", point: testbed.AccessPoint{AnswersARP: true}, quic: true},
}

func mbits(rates ...shaper.Rate) []shaper.Rate {
	for i := range rates {
		rates[i] *= shaper.Mbit
	}
	return rates
}

// wifiLoad is the first client, its access point and its downloads.
type wifiLoad struct {
	label, congestion string
	client            testbed.Client
	point             testbed.AccessPoint
	quic, vpn         bool
}

func wifiCases(p *Params, loads []wifiLoad, run func(wifiLoad, *trial)) (cases []testCase) {
	for _, l := range loads {
		cases = append(cases, testCase{l.label, l.tune(p, p.WiFi[0]), func(t *trial) { run(l, t) }})
	}
	return cases
}

func (l wifiLoad) tune(p *Params, rate shaper.Rate) func(*testbed.Spec) {
	l.client.WiFi, l.point.Packets = rate, p.WiFiQueue
	return func(s *testbed.Spec) { s.Clients, s.AccessPoint, s.VPN = []testbed.Client{l.client}, l.point, l.vpn }
}

func (l wifiLoad) start(t *trial) []*traffic.Meter {
	path := t.path(0, 1)
	if path.Congestion = l.congestion; l.quic {
		return t.start(wifiDownloads, path.QUICTransfer)
	}
	return t.start(wifiDownloads, path.Download)
}

func (l wifiLoad) steps(t *trial) {
	game, start := t.probe(t.path(0, 0)), time.Now()
	downloads := l.start(t)
	var rates []shaper.Rate
	var steps []span
	for _, rate := range t.WiFi {
		t.bed.SetWiFi(0, rate)
		began := time.Now()
		rates = append(rates, sum(traffic.Rates(t.ctx, wifiStepFor, downloads...)))
		steps = append(steps, span{began.Add(wifiSettles), time.Now()})
	}
	t.loadedSince(start)
	t.sleep(2 * time.Second) // for the last packets to come through a deep queue
	var p95s []time.Duration
	var all []traffic.Sample
	var judged time.Duration
	for _, step := range steps {
		samples := game.Between(step.from, step.to)
		p95s, all = append(p95s, traffic.Quantile(samples, 0.95)-game.idle), append(all, samples...)
		judged += step.to.Sub(step.from)
	}
	t.recordTime("game_p95", traffic.Quantile(all, 0.95)-game.idle)
	t.recordTime("in_the_worst_step", slices.Max(p95s))
	t.record("game_loss_pct", max(100-100*float64(len(all))*float64(probeInterval)/float64(judged), 0))
	t.recordRate("goodput", sum(rates)/shaper.Rate(len(rates)))
	for i, rate := range rates {
		t.recordRate(fmt.Sprint("step_", i+1), rate)
	}
}

// cost loads the pages twice, the second time with all that the downloads have taught the gateway.
func (l wifiLoad) cost(t *trial) {
	const pause, downloadsFor = 500 * time.Millisecond, 12 * time.Second
	transport, loading := Transport("cubic"), time.Duration(0)
	if l.quic {
		transport = "quic"
	}
	browse := func() {
		for _, page := range t.Pages {
			t.phase(func() {
				t.sleep(pause)
				took, err := t.loader(transport)(page, &traffic.Meter{})
				t.check(err)
				loading += took
			})
		}
	}
	browse()
	t.phase(func() { t.recordRate("goodput", sum(traffic.Rates(t.ctx, downloadsFor, l.start(t)...))) })
	t.sleep(2 * pause)
	browse()
	t.recordTime("pages", loading)
}

func wifiCallCases(p *Params, c traffic.Controller) []testCase {
	own := wifiLoad{}.tune(p, p.WiFi[0])
	marked := func(s *testbed.Spec) {
		own(s)
		s.MarkCalls = true
	}
	shared := func(s *testbed.Spec) {
		s.Clients = []testbed.Client{{WiFi: 4 * p.WiFi[0]}, {WiFi: p.WiFi[0]}}
		s.AccessPoint = testbed.AccessPoint{Packets: p.WiFiQueue, Shared: true}
	}
	beside := func(device int) func(*trial) {
		return func(t *trial) {
			call := t.stream(t.path(0, 0), c, t.Stream)
			stop := t.watch(call, &traffic.Meter{})
			before, start := t.warm(call), call.mark()
			rates := traffic.Rates(t.ctx, slowStartFor+besideFor, t.start(wifiDownloads, t.path(device, 1).Download)...)
			t.loadedSince(start.at)
			t.recordStream(call, start)
			t.recordKept(before, call.rateSince(start))
			t.recordRate("downloads", sum(rates))
			stop("", start.at)
		}
	}
	return []testCase{
		{fmt.Sprint(c, " own downloads"), own, beside(0)},
		{fmt.Sprint(c, " own pages"), own, pageLoads{controller: c, pages: p.Pages}.run},
		{fmt.Sprint(c, " slower station"), shared, beside(1)},
		{fmt.Sprint(c, " marked"), marked, beside(0)},
	}
}

func wifiTraceCase(p *Params, c traffic.Controller, trace *Trace, downloads int) testCase {
	steps := trace.first(traceFor)
	return testCase{fmt.Sprintf("%s %s beside %d", c, trace.Name, downloads), wifiLoad{}.tune(p, steps[0].Rate), func(t *trial) {
		stream := t.stream(t.path(0, 0), c, cmp.Or(t.Stream, usualCall))
		t.warm(stream)
		start, meters := stream.mark(), t.start(downloads, t.path(0, 1).Download)
		t.check(play(t.ctx, steps, func(rate shaper.Rate) error {
			t.bed.SetWiFi(0, rate)
			return nil
		}))
		t.loadedSince(start.at)
		t.recordStream(stream, start)
		t.recordRate("stream", stream.rateSince(start))
		if downloads == 0 {
			return
		}
		var got shaper.Bytes
		for _, m := range meters {
			got += m.Bytes()
		}
		t.recordRate("downloads", shaper.RateOf(got, time.Since(start.at)))
	}}
}
