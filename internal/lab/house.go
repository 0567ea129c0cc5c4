package lab

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// house is some calls, each on a device of its own, beside other devices' transfers.
type house struct {
	calls, others int
	share         float64 // of the link, for each call
	upward        bool
}

var houses = []house{
	{1, 1, callShare, false}, {1, 3, callShare, false}, {1, 8, callShare, false}, {2, 3, 0.2, false}, {1, 3, streamShare, false},
	{1, 1, callShare, true}, {1, 3, callShare, true}, {1, 8, callShare, true}, {2, 3, 0.2, true},
}

var houseScenarios = []Scenario{
	{
		Name: "house", About: "one or two calls while 1, 3 or 8 other devices download or upload", kernelOnly: true,
		Defaults: Params{Up: 5 * shaper.Mbit}, takes: []input{controllers},
		cases: func(p *Params) (cases []testCase) {
			for _, c := range p.Controllers {
				for _, h := range houses {
					label := fmt.Sprintf("%s %d x %.0f%% %s beside %d", c, h.calls, 100*h.share, map[bool]string{false: "down", true: "up"}[h.upward], h.others)
					cases = append(cases, testCase{label: label, tune: withDevices(h.others), run: func(t *trial) { h.run(t, c) }})
				}
			}
			return cases
		},
	},
	{
		Name: "joining", About: "a call that starts beside 16 downloads of four devices: direct, through a TURN relay, or in a game's own format", kernelOnly: true,
		takes: []input{streamRate},
		cases: func(*Params) []testCase {
			cases := []testCase{joining("own format", func(t *trial, rate shaper.Rate) *traffic.Meter {
				game, err := t.path(0, 0).Game(t.ctx, rate)
				t.check(err)
				return &game.Meter
			}), joiningBy("direct", "")}
			for _, relay := range []traffic.Relay{traffic.RelayUDP, traffic.RelayTCP, traffic.RelayTLS} {
				cases = append(cases, joiningBy("TURN over "+string(relay), relay))
			}
			return cases
		},
	},
	{
		Name: "vpn", About: "a call of 1 Mbit/s inside a VPN, while downloads of 2 MB come and go in it", kernelOnly: true,
		Defaults: Params{Up: 5 * shaper.Mbit},
		cases:    only(testCase{label: "five downloads", tune: func(s *testbed.Spec) { s.VPN = true }, run: insideVPN}),
	},
	{
		Name: "streamer", About: "a live stream out over TCP, at 45% of the link, beside uploads; with and without a rule", kernelOnly: true,
		Defaults: Params{Up: 10 * shaper.Mbit}, takes: []input{streamRate},
		cases: only(streamer("own uploads", 0, false), streamer("others' uploads", 3, false), streamer("others' uploads, and a rule", 3, true)),
	},
}

func withDevices(others int) func(*testbed.Spec) {
	return func(s *testbed.Spec) { s.Clients = make([]testbed.Client, testbed.Hosts+others) }
}

// busyDevices starts the other devices' transfers, two to four each so that fairness between flows would show.
func (t *trial) busyDevices(n int, upward bool) (devices [][]*traffic.Meter) {
	for i := range n {
		path := t.path(testbed.Hosts+i, 1)
		open := path.Download
		if upward {
			open = path.Upload
		}
		devices = append(devices, t.start(4-i%3, open))
	}
	return devices
}

func (h house) run(t *trial, c traffic.Controller) {
	link, calls := t.Rate, []viewing{}
	if h.upward {
		link = t.Up
	}
	for i := range h.calls {
		path := t.path(i, 2*i)
		path.Upward = h.upward
		calls = append(calls, t.stream(path, c, link.Times(h.share)))
	}
	before := t.warm(calls...)
	var starts []mark
	var meters []*traffic.Meter
	for _, call := range calls {
		starts, meters = append(starts, call.mark()), append(meters, &call.Meter)
	}
	devices := t.busyDevices(h.others, h.upward)
	t.sleep(slowStartFor)
	rates := traffic.Rates(t.ctx, besideFor, append(meters, slices.Concat(devices...)...)...)
	t.loadedSince(starts[0].at)

	var verdicts []verdict
	var kept shaper.Rate
	for i, call := range calls {
		verdicts, kept = append(verdicts, t.judge(call, starts[i])), kept+call.rateSince(starts[i])
	}
	t.recordVerdicts(c, len(calls), verdicts...)
	t.recordKept(before, kept)
	rest, rates, got := link-sum(rates[:len(calls)]), rates[len(calls):], []shaper.Rate{}
	for _, flows := range devices {
		got, rates = append(got, sum(rates[:len(flows)])), rates[len(flows):]
	}
	t.record("others_of_the_rest_pct", 100*float64(sum(got))/float64(rest))
	t.record("least_device_of_even_pct", 100*float64(slices.Min(got))*float64(len(got))/float64(sum(got)))
}

func joiningBy(label string, relay traffic.Relay) testCase {
	return joining(label, func(t *trial, rate shaper.Rate) *traffic.Meter {
		path := t.path(0, 0)
		path.Relay = relay
		return &t.stream(path, traffic.Chromium, rate).Meter
	})
}

// joining times, from a call's first frame, how soon status shows it as a stream. Its bitrate is taken once it has had time to rise.
func joining(label string, begin func(*trial, shaper.Rate) *traffic.Meter) testCase {
	const others, flowsEach, risesIn = 3, 4, 15 * time.Second
	return testCase{label: label, tune: withDevices(others), run: func(t *trial) {
		t.start(flowsEach, t.path(0, 1).Download)
		for i := range others {
			t.start(flowsEach, t.path(testbed.Hosts+i, 1).Download)
		}
		t.sleep(slowStartFor)
		call := begin(t, cmp.Or(t.Stream, usualCall))
		start := time.Now()
		if !t.spec.System.Linux() {
			for time.Since(start) < risesIn && !t.showsStream() {
				t.sleep(100 * time.Millisecond)
			}
			t.recordTime("found", time.Since(start))
			looks, kept := 1.0, 1.0
			for ; time.Since(start) < risesIn; looks++ {
				if t.sleep(250 * time.Millisecond); t.showsStream() {
					kept++
				}
			}
			t.record("reserved_since_pct", 100*kept/looks)
		}
		t.sleep(risesIn - time.Since(start))
		t.recordRate("stream_kept", traffic.Rates(t.ctx, risesIn/3, call)[0])
		t.loadedSince(start)
	}}
}

// showsStream reports whether a download of the first device has a reserve.
func (t *trial) showsStream() bool {
	s, err := t.bed.Status()
	t.check(err)
	return slices.ContainsFunc(s.Download.Flows, func(f status.Flow) bool {
		return f.Host == testbed.ClientAddr(0).String() && (f.State == "stream" || f.State == "guarded")
	})
}

func insideVPN(t *trial) {
	const downloads, size, apart, late = 5, 2000 * kB, 2 * time.Second, 100 * time.Millisecond
	path, back := t.path(0, 0), t.path(0, 0)
	back.Upward = true
	call := t.constant(path, shaper.Mbit)
	t.constant(back, shaper.Mbit)
	t.sleep(warmUp)
	start, took := time.Now(), time.Duration(0)
	for range downloads {
		one, err := path.Load(t.ctx, traffic.Uniform(1, size), &traffic.Meter{})
		t.check(err)
		took += one
		t.sleep(apart)
	}
	t.loadedSince(start)
	packets := call.Between(start, time.Now())
	all := len(packets)
	t.recordTime("call_p95", traffic.Quantile(packets, 0.95))
	t.record("over_100ms_pct", 100*float64(len(slices.DeleteFunc(packets, func(s traffic.Sample) bool { return s.Delay+t.RTT/2 <= late })))/float64(max(all, 1)))
	t.recordTime("downloads", took)
}

func streamer(label string, others int, ruled bool) testCase {
	tune := func(s *testbed.Spec) {
		withDevices(others)(s)
		if ruled {
			s.Extra = fmt.Sprintf("[[rule]]\nprotocol = 'tcp'\naddresses = ['%v']\ncall = true\n", testbed.ServerAddr(0))
		}
	}
	return testCase{label: label, tune: tune, run: func(t *trial) {
		path := t.path(0, 0)
		path.Upward = true
		live, err := path.Broadcast(t.ctx, cmp.Or(t.Stream, t.Up.Times(callShare)))
		t.check(err)
		t.sleep(2 * warmUp)
		start, meters := time.Now(), slices.Concat(t.busyDevices(others, true)...)
		if others == 0 {
			meters = t.start(8, t.path(0, 1).Upload)
		}
		rates := traffic.Rates(t.ctx, slowStartFor+besideFor, append(meters, &live.Meter)...)
		t.loadedSince(start)
		t.recordRate("stream_kept", rates[len(meters)])
		t.recordTime("frame_p95", traffic.Quantile(live.Between(start, time.Now()), 0.95))
		t.recordRate("uploads", sum(rates[:len(meters)]))
	}}
}
