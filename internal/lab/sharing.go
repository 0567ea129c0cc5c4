package lab

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// Long flows are measured for measureFor, after they have had settleFor to leave slow start.
const (
	settleFor  = 5 * time.Second
	measureFor = 15 * time.Second
)

var tenAndFifty = Params{Rate: 10 * shaper.Mbit, RTT: 50 * time.Millisecond}

var sharingScenarios = []Scenario{
	{Name: "rrul", About: "four CUBIC flows each way, and a sparse probe", Defaults: tenAndFifty, cases: only(testCase{label: "4+4 flows", run: rrul})},
	{
		Name: "acks", About: "rrul on a 30/1 Mbit/s line, with each ACK filter",
		Defaults: Params{Rate: 30 * shaper.Mbit, Up: shaper.Mbit, RTT: 50 * time.Millisecond},
		cases:    only(ackCase("no-ack-filter"), ackCase("ack-filter"), ackCase("ack-filter-aggressive")),
	},
	{
		Name: "hosts", About: "the CAKE paper's six flows between two sources and four destinations, in each isolation mode", Defaults: tenAndFifty,
		cases: only(
			hostCase("flows", 1, 1, 1, 1, 1, 1),
			hostCase("dual-srchost", 1, 1, 1, 1, 2, 2),
			hostCase("dual-dsthost", 3, 3, 1, 1, 1, 3),
			hostCase("triple-isolate", 3, 3, 3, 3, 4, 6),
		),
	},
	{
		Name: "devices", About: "one flow against eight, IPv4 against dual stack, and a device's weight and cap",
		Defaults: Params{Systems: []testbed.System{"confucius"}}, cases: deviceCases,
	},
	{
		Name: "diffserv", About: "an EF flow of a fifth of the link, and an EF flood, against 32 bulk flows", Defaults: tenAndFifty,
		cases: only(diffServCase("EF", 0.2), diffServCase("EF flood", 2)),
	},
	{Name: "fairness", About: "Jain's index of 2 to 40 long flows that join a stream", cases: only(fairnessCase(2), fairnessCase(10), fairnessCase(40))},
	{Name: "unresponsive", About: "how soon a flow that ignores congestion is down to its share", cases: only(testCase{label: "against 4 flows", run: unresponsive})},
	{
		Name: "mixed", About: "a Copa stream, a GCC stream and two CUBIC flows together",
		Defaults: Params{Systems: []testbed.System{"confucius", "confucius-classes"}}, cases: only(testCase{label: "copa+gcc+cubic", run: mixed}),
	},
}

func only(cases ...testCase) func(*Params) []testCase {
	return func(*Params) []testCase { return cases }
}

// steady waits for flows to settle, then measures them. It also returns when the measurement began.
func (t *trial) steady(meters ...*traffic.Meter) ([]shaper.Rate, time.Time) {
	t.sleep(settleFor)
	since := time.Now()
	defer t.loadedSince(since)
	return traffic.Rates(t.ctx, measureFor, meters...), since
}

func rrul(t *trial) {
	path := t.path(0, 0)
	probe := t.probe(path)
	rates, since := t.steady(slices.Concat(t.start(4, path.Download), t.start(4, path.Upload))...)
	t.recordRate("down", sum(rates[:4]))
	t.recordRate("up", sum(rates[4:]))
	t.recordTime("added_median", probe.added(since, 0.5))
	t.recordTime("added_p99", probe.added(since, 0.99))
}

func ackCase(keyword string) testCase {
	return testCase{keyword, func(s *testbed.Spec) { s.Up.Keywords = keyword }, rrul}
}

// hostCase sends from two clients to four servers. The shares are what the mode should give each flow.
func hostCase(mode string, shares ...float64) testCase {
	return testCase{mode, func(s *testbed.Spec) { s.Up.Keywords = mode }, func(t *trial) {
		var meters []*traffic.Meter
		total := 0.0
		for i, ends := range [][2]int{{0, 0}, {0, 1}, {0, 2}, {0, 2}, {1, 2}, {1, 3}} {
			meters, total = append(meters, t.start(1, t.path(ends[0], ends[1]).Upload)...), total+shares[i]
		}
		rates, _ := t.steady(meters...)
		worst := 0.0
		for i, r := range rates {
			worst = max(worst, math.Abs(float64(r)/float64(sum(rates))/(shares[i]/total)-1))
		}
		t.recordRate("total", sum(rates))
		t.record("worst_share_error_pct", 100*worst)
	}}
}

func deviceCases(p *Params) (cases []testCase) {
	for _, direction := range []string{"download", "upload"} {
		add := func(label, settings string, first int, dualStack bool) {
			tune := func(s *testbed.Spec) {
				s.Extra = fmt.Sprintf("[[device]]\naddress = '%v'\n%s\n", testbed.ClientAddr(0), settings)
			}
			if settings == "" {
				tune = nil
			}
			cases = append(cases, testCase{direction + " " + label, tune, func(t *trial) { twoDevices(t, direction == "upload", first, dualStack) }})
		}
		add("1 against 8", "", 1, false)
		if p.Kernel {
			add("IPv4 against dual stack", "", 4, true)
		}
		add("weight 3", "weight = 3", 4, false)
		add("cap at a quarter", fmt.Sprintf("%s = '%dbit'", direction, p.Rate/4), 4, false)
	}
	return cases
}

// twoDevices runs some flows on the first device, and eight on the second.
func twoDevices(t *trial, upload bool, first int, dualStack bool) {
	open := func(n int, path traffic.Path) []*traffic.Meter {
		if upload {
			return t.start(n, path.Upload)
		}
		return t.start(n, path.Download)
	}
	other := t.path(1, 0)
	if kernel, ok := t.bed.(*testbed.Kernel); ok && dualStack {
		if t.spec.System.Linux() {
			t.check(errors.New("the Linux peer routes IPv4 only"))
		}
		other = kernel.Path6(1, 0)
	}
	rates, _ := t.steady(slices.Concat(open(first, t.path(0, 0)), open(4, t.path(1, 0)), open(4, other))...)
	t.recordRate("first", sum(rates[:first]))
	t.record("first_share_pct", 100*float64(sum(rates[:first]))/float64(sum(rates)))
}

func diffServCase(label string, share float64) testCase {
	return testCase{label, func(s *testbed.Spec) { s.Down.Keywords = "diffserv4 egress" }, func(t *trial) {
		marked := t.path(0, 1)
		marked.DSCP = 46
		ef, start := t.constant(marked, t.Rate.Times(share)), time.Now()
		t.sleep(time.Second)
		idle := traffic.Quantile(ef.Between(start, time.Now()), 0.02)
		rates, since := t.steady(append(t.start(32, t.path(0, 0).Download), &ef.Meter)...)
		t.recordRate("ef", rates[32])
		t.recordRate("bulk", sum(rates[:32]))
		t.recordTime("ef_added_median", probe{&ef.Delays, idle}.added(since, 0.5))
		t.recordTime("ef_added_p99", probe{&ef.Delays, idle}.added(since, 0.99))
	}}
}

func fairnessCase(n int) testCase {
	return testCase{label: fmt.Sprint(n, " flows"), run: func(t *trial) {
		path := t.path(0, 0)
		probe := t.probe(path)
		t.stream(path, traffic.Copa, t.Rate/4)
		t.sleep(warmUp / 2)
		rates, since := t.steady(t.start(n, path.Download)...)
		t.record("jain", jain(rates))
		t.recordTime("added_median", probe.added(since, 0.5))
		t.recordTime("added_p99", probe.added(since, 0.99))
	}}
}

func unresponsive(t *trial) {
	const rivals, step = 4, 250 * time.Millisecond
	flow := t.constant(t.path(0, 0), t.Rate.Times(streamShare))
	t.sleep(warmUp)
	start := time.Now()
	t.start(rivals, t.path(0, 1).Download)
	var yielded time.Duration
	for time.Since(start) < 8*time.Second && t.ctx.Err() == nil {
		if traffic.Rates(t.ctx, step, &flow.Meter)[0] > t.Rate.Times(1.15/(rivals+1)) && (yielded == 0 || time.Since(start) < yielded+4*step) {
			yielded = time.Since(start)
		}
	}
	t.recordTime("down_to_share", yielded)
	t.recordRate("afterwards", traffic.Rates(t.ctx, 4*time.Second, &flow.Meter)[0])
}

func mixed(t *trial) {
	// The servers' addresses tell the flows apart in the status.
	names, most := []string{"copa", "gcc", "cubic"}, t.Rate.Times(streamShare)
	copa, gcc := t.stream(t.path(0, 0), traffic.Copa, most), t.stream(t.path(0, 1), traffic.GCC, t.Rate/4)
	meters := append(t.start(2, t.path(0, 2).Download), &copa.Meter, &gcc.Meter)
	t.sleep(settleFor)
	since, measured := time.Now(), make(chan []shaper.Rate, 1)
	go func() { measured <- traffic.Rates(t.ctx, 2*measureFor, meters...) }()
	var seen, lowest [3]float64
	for len(measured) == 0 {
		t.sleep(250 * time.Millisecond)
		s, _ := t.bed.Status() // other systems have no classes
		for _, f := range s.Download.Flows {
			for i := range names {
				if strings.Contains(f.Flow, testbed.ServerAddr(i).String()) && f.Class != "" {
					if seen[i]++; f.Class == "low" {
						lowest[i]++
					}
				}
			}
		}
	}
	rates := <-measured
	t.record("jain", jain(rates))
	t.recordRate("copa", rates[2])
	t.recordRate("gcc", rates[3])
	t.recordTime("copa_p95", traffic.Quantile(copa.Frames(since, time.Now()), 0.95))
	t.recordTime("gcc_p95", traffic.Quantile(gcc.Frames(since, time.Now()), 0.95))
	for i, name := range names {
		if seen[i] > 0 {
			t.record(name+"_lowest_pct", 100*lowest[i]/seen[i])
		}
	}
}
