package lab

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	// Lasting load is judged for delay from lastingFrom on, and for goodput throughout.
	lastingFrom, lastingFor = 5 * time.Second, 13 * time.Second

	// recovered is the part of the capacity, in goodput over a second, that counts as being back.
	recovered     = 0.85
	recoverWithin = 15 * time.Second

	blip = 41 * time.Millisecond
)

// household is a home's day in short. Each starts from a gateway that knows nothing.
type household struct {
	name   string
	spec   func(*testbed.Spec) // may be nil
	steps  []func(*trial)
	kernel bool // it cannot be modelled
}

func steps(s ...func(*trial)) []func(*trial) { return s }

var households = []household{
	{name: "browsing", steps: steps(browse("pages", "cubic", readFor), browse("later_pages", "cubic", readFor))},
	{name: "Chromium call", steps: steps(callAlone), kernel: true},
	{name: "speed test", steps: steps(idle, download, upload, pagesBesideCall)},
	{name: "video in chunks", steps: steps(videoInChunks)},
	{name: "chat and a call", steps: steps(chatAndCall, tcpPages)},
	{name: "no timestamps", spec: noTimestamps, steps: steps(tcpPages, download, upload)},
	{name: "both ways at once", spec: noTimestamps, steps: steps(bothWays)},
	{name: "QUIC only", steps: steps(browse("pages", "quic", time.Second), overQUIC(false), overQUIC(true)), kernel: true},
	{name: "VPN", spec: func(s *testbed.Spec) { s.VPN = true }, steps: steps(tcpPages, download, upload)},
	{name: "slow Wi-Fi", spec: func(s *testbed.Spec) { s.Clients = []testbed.Client{{WiFi: s.Down.ISP / 3}} }, steps: steps(besideSlowWiFi)},
	{name: "one slow server", steps: steps(slowServer, tcpPages)},
	{name: "slow server, no probes", spec: silentISP, steps: steps(slowServer, tcpPages)},
	{name: "ever-new servers", spec: func(s *testbed.Spec) { s.Crowd = true }, steps: steps(everNewServers)},
	{name: "longer route", steps: steps(longerRoute, tcpPages)},
	{name: "blips", steps: steps(blips, tcpPages)},
	{name: "jitter", spec: noTimestamps, steps: steps(jittery(tcpPages), jittery(download), jittery(upload))},
	{name: "silent ISP", spec: silentISP, steps: steps(tcpPages, download, upload)},
	{name: "no samples", spec: func(s *testbed.Spec) { s.Routers, s.VPN = testbed.Silent, true }, steps: steps(download, recordLimit)},
	{name: "no deep queue", spec: func(s *testbed.Spec) { setQueues(s, 15*time.Millisecond) }, steps: steps(tcpPages, download, upload)},
}

func noTimestamps(s *testbed.Spec) { s.NoTimestamps = true }

func silentISP(s *testbed.Spec) { s.Routers = testbed.Silent }

func setQueues(s *testbed.Spec, depth time.Duration) {
	s.Down.ISPQueue, s.Up.ISPQueue = s.Down.ISP.BytesIn(depth), s.Up.ISP.BytesIn(depth)
}

// householdCases takes the given rates as the line's. The right fixed rates leave the usual headroom.
func householdCases(p *Params) (cases []testCase) {
	for _, h := range households {
		if h.kernel && !p.Kernel {
			continue
		}
		cases = append(cases, testCase{h.name, func(s *testbed.Spec) {
			s.Down, s.Up, s.Routers = homeISP.side(p.Rate.Times(1/homeISP.Headroom)), homeISP.side(p.Up.Times(1/homeISP.Headroom)), testbed.Answering
			if h.spec != nil {
				h.spec(s)
			}
		}, func(t *trial) {
			for _, step := range h.steps {
				t.phase(func() { step(t) })
				t.sleep(time.Second)
			}
		}})
	}
	return cases
}

func idle(t *trial) { t.sleep(time.Second) }

var tcpPages = browse("pages", "cubic", time.Second)

// browse loads the three pages, and records the sum of their times.
func browse(name string, tr Transport, pause time.Duration) func(*trial) {
	return func(t *trial) { t.recordTime(name, t.loadThreePages(t.loader(tr), pause)) }
}

func (t *trial) loadThreePages(load traffic.Loader, pause time.Duration) (total time.Duration) {
	for i, page := range threePages {
		if i > 0 {
			t.sleep(pause)
		}
		took, err := load(page, &traffic.Meter{})
		t.check(err)
		total += took
	}
	return total
}

// callRate fits every line that is tried.
func (t *trial) callRate() shaper.Rate { return min(2400*shaper.Kbit, min(t.Rate, t.Up).Times(0.4)) }

func callAlone(t *trial) {
	call := t.stream(t.path(0, 0), traffic.Chromium, t.callRate())
	t.warm(call)
	start := call.mark()
	t.sleep(measureFor)
	t.recordRate("call", call.rateSince(start))
	t.recordTime("call_stall", t.judge(call, start).stall)
}

func pagesBesideCall(t *trial) {
	call := t.stream(t.path(0, 0), traffic.GCC, t.callRate())
	t.warm(call)
	start := call.mark()
	tcpPages(t)
	t.recordRate("call", call.rateSince(start))
	t.recordTime("call_stall", t.judge(call, start).stall)
}

// lasting judges transfers that have just begun.
func (t *trial) lasting(transfers map[string][]*traffic.Meter) {
	start := time.Now()
	t.sleep(lastingFor)
	for _, name := range []string{"download", "upload"} {
		if meters := transfers[name]; meters != nil {
			t.recordRate(name, shaper.RateOf(total(meters), lastingFor))
			t.recordTime(name+"_bystander_p95", t.bystander.added(start.Add(lastingFrom), 0.95))
		}
	}
}

func total(meters []*traffic.Meter) (bytes shaper.Bytes) {
	for _, m := range meters {
		bytes += m.Bytes()
	}
	return bytes
}

func (t *trial) downloads() []*traffic.Meter { return t.start(4, t.path(0, 1).Download) }

func (t *trial) uploads() []*traffic.Meter { return t.start(4, t.path(0, 1).Upload) }

func download(t *trial) { t.lasting(map[string][]*traffic.Meter{"download": t.downloads()}) }

func upload(t *trial) { t.lasting(map[string][]*traffic.Meter{"upload": t.uploads()}) }

func bothWays(t *trial) {
	t.lasting(map[string][]*traffic.Meter{"download": t.downloads(), "upload": t.uploads()})
}

func overQUIC(upward bool) func(*trial) {
	return func(t *trial) {
		path, name := t.path(0, 1), "download"
		if path.Upward = upward; upward {
			name = "upload"
		}
		t.lasting(map[string][]*traffic.Meter{name: t.start(2, path.QUICTransfer)})
	}
}

// videoInChunks is a film at 40% of the line. Its rate is that at which the chunks come.
func videoInChunks(t *trial) {
	const chunks, interval = 8, 2 * time.Second
	size := t.Rate.Times(0.4).BytesIn(interval)
	waited, err := t.path(0, 1).Chunks(t.ctx, chunks, size, interval)
	t.check(err)
	t.recordRate("download", shaper.RateOf(chunks*size, waited))
}

// steadyCall is one that nothing shows to be a call, and that does not slow down.
func (t *trial) steadyCall(upward bool, meanwhile func()) {
	path := t.path(0, 0)
	path.Upward = upward
	call, start := t.constant(path, t.callRate()), time.Now()
	meanwhile()
	t.recordRate("call", shaper.RateOf(call.Bytes(), time.Since(start)))
}

func chatAndCall(t *trial) {
	t.check(t.path(0, 1).Chat(t.ctx))
	t.steadyCall(true, func() { t.sleep(20 * time.Second) })
}

// besideSlowWiFi downloads to the slow client, and then loads pages on another.
func besideSlowWiFi(t *trial) {
	t.phase(func() { download(t) })
	t.sleep(time.Second)
	load, err := t.path(1, 1).Loader(t.ctx, traffic.TCP)
	t.check(err)
	t.recordTime("pages", t.loadThreePages(load, time.Second))
}

// slowServer sends a third of the line through a queue of its own, which fills and empties.
func slowServer(t *trial) {
	flow, err := t.path(0, 2).Trickle(t.ctx, t.Rate/3)
	t.check(err)
	start := time.Now()
	for i := range 100 {
		t.bed.SetDetour(testbed.ServerAddr(2), time.Duration(min(i%50, 50-i%50))*6*time.Millisecond)
		t.sleep(100 * time.Millisecond)
	}
	t.recordRate("download", shaper.RateOf(flow.Bytes(), time.Since(start)))
}

func everNewServers(t *trial) {
	ctx, paths := t.ctx, make([]traffic.Path, 0, testbed.CrowdSize)
	for server := testbed.Hosts; server < testbed.CrowdSize; server++ {
		paths = append(paths, t.path(1, server))
	}
	for i, path := range paths {
		t.watchers.Go(func() {
			if traffic.Sleep(ctx, lastingFor*time.Duration(i)/time.Duration(len(paths))) {
				_, _ = path.Load(ctx, traffic.Uniform(1, kB), &traffic.Meter{}) // only its passing matters
			}
		})
	}
	download(t)
}

// recovery returns how long transfers take to be back at the capacity, or the limit.
func (t *trial) recovery(meters []*traffic.Meter, capacity shaper.Rate, limit time.Duration) time.Duration {
	start := time.Now()
	for time.Since(start) < limit && sum(traffic.Rates(t.ctx, time.Second, meters...)) < capacity.Times(recovered) {
		t.check(t.ctx.Err())
	}
	return time.Since(start)
}

// disturbed runs downloads through a disturbance that comes once they have settled.
func (t *trial) disturbed(disturb func()) {
	meters, start := t.downloads(), time.Now()
	t.sleep(lastingFrom)
	disturb()
	t.recordRate("download", shaper.RateOf(total(meters), time.Since(start)))
	t.recordTime("recovery", t.recovery(meters, t.Rate, recoverWithin))
}

func longerRoute(t *trial) {
	t.disturbed(func() {
		t.bed.SetDetour(netip.Addr{}, t.RTT)
		t.sleep(lastingFrom)
	})
}

// blips come first on a line with just a call, which says little of its capacity, and then on a full one.
func blips(t *trial) {
	threeBlips := func() {
		for _, lasts := range []time.Duration{100 * time.Millisecond, 300 * time.Millisecond, 600 * time.Millisecond} {
			t.sleep(time.Second)
			t.bed.SetDetour(netip.Addr{}, blip)
			t.sleep(lasts)
			t.bed.SetDetour(netip.Addr{}, 0)
		}
	}
	t.phase(func() {
		t.check(t.path(0, 1).Chat(t.ctx))
		t.steadyCall(false, threeBlips)
	})
	t.disturbed(threeBlips)
}

// jittery runs a step while the delay wanders by up to 20 ms, as on a busy cable or radio.
func jittery(step func(*trial)) func(*trial) {
	return func(t *trial) {
		ctx, bed := t.ctx, t.bed
		t.watchers.Go(func() {
			for random := rand.New(rand.NewPCG(1, 1)); traffic.Sleep(ctx, 20*time.Millisecond); {
				bed.SetDetour(netip.Addr{}, time.Duration(random.Int64N(int64(20*time.Millisecond))))
			}
		})
		step(t)
	}
}

// recordLimit gives the download's rate, which is 0 if there is no limit.
func recordLimit(t *trial) {
	s, err := t.bed.Status()
	t.check(err)
	t.recordRate("limit", shaper.Rate(s.Download.RateBPS))
}
