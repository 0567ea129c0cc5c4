package lab

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

// simulate runs a scenario on modelled hosts in virtual time, and returns a lookup of its means.
func simulate(t *testing.T, name string, p Params) func(label string, system testbed.System, metric string) float64 {
	t.Parallel()
	var result *Result
	synctest.Test(t, func(t *testing.T) {
		scenario, err := Find(name)
		if p.build == nil {
			p.build = modelBed
		}
		if err == nil {
			result, err = scenario.Run(t.Context(), p)
		}
		if err != nil {
			t.Fatal(err)
		}
	})
	return func(label string, system testbed.System, metric string) float64 {
		for _, row := range result.Rows {
			if s, ok := row.Metrics[metric]; ok && row.Case == label && row.System == system {
				return s.Mean
			}
		}
		t.Fatalf("no %s for %s with %s in %v", metric, label, system, result.Cells())
		return 0
	}
}

// These bounds only catch a regression. What the gateway achieves is measured on kernel TCP.

// noISP is for tests of the scheduler, whose bounds leave no room for a queue that it cannot reach.
var noISP = ISP{None: true}

func TestACallSurvivesPagesBehindTheISPsQueue(t *testing.T) {
	mean := simulate(t, "pages", Params{
		Stream: 2500 * shaper.Kbit, Pages: fivePages, Controllers: []traffic.Controller{traffic.GCC}, Systems: []testbed.System{testbed.Unpaced, "confucius"},
	})
	if ours, without := mean("gcc", "confucius", "stall_ms"), mean("gcc", testbed.Unpaced, "stall_ms"); ours > 0 || without < 500 {
		t.Errorf("stall is %.0f ms, and %.0f without pacing", ours, without)
	}
}

func TestStreamsSurvivePages(t *testing.T) {
	for reserve, pageCost := range map[string]map[string]float64{"0%": {"copa": 1.3, "gcc": 1.9}, "50%": {"copa": 1.9, "gcc": 1.9}} {
		t.Run(reserve, func(t *testing.T) {
			mean := simulate(t, "pages", Params{ISP: noISP, Reserve: reserve})
			for controller, most := range pageCost {
				stall := mean(controller, "confucius", "stall_ms") / mean(controller, "fq", "stall_ms")
				page := mean(controller, "confucius", "page_ms") / mean(controller, "fq", "page_ms")
				if stall > 0.25 || page > most {
					t.Errorf("%s: %.2f of fq's stall, and %.2f of its page time", controller, stall, page)
				}
				if waited := mean(controller, "confucius", "bystander_p99_ms"); waited > 5 {
					t.Errorf("%s: the bystander waited %.0f ms", controller, waited)
				}
			}
		})
	}
}

func TestACallKeepsItsRateBesideTransfers(t *testing.T) {
	mean := simulate(t, "transfers", Params{ISP: noISP, Rate: 10 * shaper.Mbit, Controllers: []traffic.Controller{traffic.GCC}})
	for _, label := range []string{"gcc 16 downloads", "gcc 4 uploads"} {
		ours, fq := mean(label, "confucius", "stream_kept_mbps"), mean(label, "fq", "stream_kept_mbps")
		if ours < 0.9*4.5 || fq > 3 || mean(label, "confucius", "stall_ms") > 0 {
			t.Errorf("%s: it keeps %.1f Mbit/s, and %.1f with fq", label, ours, fq)
		}
	}
}

func TestTheBystanderMeetsTheISPsQueue(t *testing.T) {
	for name, c := range map[string]struct {
		isp         ISP
		least, most float64
	}{"none": {noISP, 0, 1}, "usual": {ISP{}, 200, 500}, "shallow": {ISP{Queue: 50 * time.Millisecond}, 25, 55}} {
		t.Run(name, func(t *testing.T) {
			mean := simulate(t, "alone", Params{ISP: c.isp, Pages: threePages[:1], Systems: []testbed.System{testbed.None}})
			if got := mean("no other traffic", testbed.None, "bystander_p99_ms"); got < c.least || got > c.most {
				t.Errorf("it waited %.0f ms", got)
			}
		})
	}
}

func TestPacingKeepsTheISPsQueueShort(t *testing.T) {
	mean := simulate(t, "bursts", Params{Systems: []testbed.System{testbed.Unpaced, "confucius"}})
	for _, page := range fivePages {
		label := "cubic " + page.Name
		waited, without := mean(label, "confucius", "bystander_p99_ms"), mean(label, testbed.Unpaced, "bystander_p99_ms")
		slower := mean(label, "confucius", "page_ms") / mean(label, testbed.Unpaced, "page_ms")
		if waited > without/4 || slower > 1.2 {
			t.Errorf("%s: the bystander waits %.0f ms, and %.0f without pacing; the page takes %.2f times as long", label, waited, without, slower)
		}
	}
}

func TestPacingDoesNotSlowACrowdOfLongDownloads(t *testing.T) {
	mean := simulate(t, "bursts", Params{Pages: []traffic.Page{traffic.Uniform(50, 1000*kB)}, Systems: []testbed.System{testbed.Unpaced, "confucius"}})
	if ours, without := mean("cubic 50x1000kB", "confucius", "page_ms"), mean("cubic 50x1000kB", testbed.Unpaced, "page_ms"); ours > 1.03*without {
		t.Errorf("they take %.0f ms, and %.0f without pacing", ours, without)
	}
}

func TestPacingLeavesLongDownloadsAndSmallRequestsAlone(t *testing.T) {
	mean := simulate(t, "distances", Params{})
	for _, label := range []string{"4 downloads", "16 downloads"} {
		kept := mean(label, "confucius", "goodput_mbps") / mean(label, testbed.Unpaced, "goodput_mbps")
		later := mean(label, "confucius", "small_request_median_ms") - mean(label, testbed.Unpaced, "small_request_median_ms")
		if kept < 0.97 || later > 2 {
			t.Errorf("%s: they keep %.3f of their goodput, and a request takes %.1f ms longer", label, kept, later)
		}
	}
}

func TestCopaSurvivesALongPath(t *testing.T) {
	mean := simulate(t, "pages", Params{
		ISP: noISP, Reserve: "0%", Rate: 50 * shaper.Mbit, RTT: 80 * time.Millisecond, Controllers: []traffic.Controller{traffic.Copa},
		Systems: []testbed.System{"fq", testbed.Unpaced, "confucius"},
	})
	// A paced page grows slowly, so the ramp is over before the stream has had to give way.
	for system, part := range map[testbed.System]float64{testbed.Unpaced: 0.25, "confucius": 0.5} {
		if ours, fq := mean("copa", system, "stall_ms"), mean("copa", "fq", "stall_ms"); ours > fq*part {
			t.Errorf("stall is %.0f ms with %s, and %.0f with fq", ours, system, fq)
		}
	}
}

func TestStreamsSurvivePagesOnASlowLine(t *testing.T) {
	mean := simulate(t, "pages", Params{ISP: noISP, Reserve: "0%", Rate: 8 * shaper.Mbit})
	for _, controller := range []string{"copa", "gcc"} {
		if ours, fq := mean(controller, "confucius", "stall_ms"), mean(controller, "fq", "stall_ms"); ours > fq/3 {
			t.Errorf("%s: stall is %.0f ms, and %.0f with fq", controller, ours, fq)
		}
	}
}

func TestStreamsSurviveARealPage(t *testing.T) {
	page, err := traffic.OpenPage(testkit.Data(t, "pages/cnet.har")[0])
	if err != nil {
		t.Fatal(err)
	}
	mean := simulate(t, "page", Params{Pages: []traffic.Page{page}})
	for _, label := range []string{"copa cnet", "gcc cnet"} {
		if ours, fq := mean(label, "confucius", "worst_frame_ms"), mean(label, "fq", "worst_frame_ms"); ours > 250 || ours > fq {
			t.Errorf("%s: the worst frame took %.0f ms, and %.0f with fq", label, ours, fq)
		}
	}
}

func TestPagesAreNotHeldBackForDownloads(t *testing.T) {
	mean := simulate(t, "downloads", Params{ISP: noISP})
	if ours, fq := mean("4 downloads", "confucius", "page_ms"), mean("4 downloads", "fq", "page_ms"); ours > 1.2*fq {
		t.Errorf("pages take %.0f ms, and %.0f with fq", ours, fq)
	}
}

func TestZhugeShortensGCCsStall(t *testing.T) {
	mean := simulate(t, "drop", Params{Rate: 15 * shaper.Mbit, Controllers: []traffic.Controller{traffic.GCC}})
	if with, without := mean("gcc 1/5", "zhuge", "stall_ms"), mean("gcc 1/5", "confucius", "stall_ms"); with > without/2 {
		t.Errorf("stall is %.0f ms with Zhuge and %.0f without", with, without)
	}
}

func TestZhugeShortensCopasStall(t *testing.T) {
	mean := simulate(t, "drop", Params{Controllers: []traffic.Controller{traffic.Copa}})
	if with, without := mean("copa 1/15", "zhuge", "stall_ms"), mean("copa 1/15", "confucius", "stall_ms"); with > without*3/4 {
		t.Errorf("stall is %.0f ms with Zhuge and %.0f without", with, without)
	}
}

// Each figure must be a number that could be true of the line: a rate within it, a part within the whole, a time that passed.
func TestEveryScenarioReportsFigures(t *testing.T) {
	trace := Trace{Name: "steps", Steps: []Step{{2 * shaper.Mbit, traceStep}, {shaper.Mbit, traceStep}}}
	for _, s := range Scenarios {
		if s.kernelOnly {
			continue
		}
		t.Run(s.Name, func(t *testing.T) {
			p := Params{Rate: 2 * shaper.Mbit, Systems: []testbed.System{"confucius"}, build: modelBed}
			for _, in := range s.takes {
				switch in {
				case controllers:
					p.Controllers = []traffic.Controller{traffic.Copa}
				case pages:
					p.Pages = []traffic.Page{traffic.Uniform(3, 10*kB)}
				case traces:
					p.Traces = []Trace{trace}
				}
			}
			if s.Name == "sizes" {
				p.Rate *= 10 // its last page is 45 MB
			}
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				result, err := s.Run(t.Context(), p)
				resolved, _ := s.resolve(p)
				if err != nil || len(result.Rows) != len(s.cases(&resolved)) {
					t.Fatalf("result %v, error %v", result, err)
				}
				for _, row := range result.Rows {
					if _, ok := row.Metrics["bystander_p99_ms"]; !ok || len(row.Metrics) < 2 {
						t.Errorf("%s has only %v", row.Case, row.Metrics)
					}
					for name, figure := range row.Metrics {
						if least, most := plausible(name, &resolved); !(figure.Mean >= least && figure.Mean <= most) {
							t.Errorf("%s: %s is %g, outside %g to %g", row.Case, name, figure.Mean, least, most)
						}
					}
				}
			})
		})
	}
}

func plausible(figure string, p *Params) (least, most float64) {
	line := max(p.Rate, p.Up).Times(homeISP.Headroom).Mbits()
	switch {
	case strings.HasSuffix(figure, "_mbps"):
		return line / 1000, line
	case strings.HasSuffix(figure, "error_pct"), strings.HasSuffix(figure, "loss_pct"):
		return 0, 100
	case strings.HasSuffix(figure, "_pct"):
		return 1, 110
	case figure == "page_ms":
		return status.Millis(2 * p.RTT), status.Millis(trialLimit) // a handshake and a request
	case figure == "worst_frame_ms":
		return status.Millis(p.RTT / 2), status.Millis(time.Minute)
	case strings.HasSuffix(figure, "_ms"):
		return -1, status.Millis(time.Minute) // added delay is against a median
	case strings.Contains(figure, "jain"):
		return 0.01, 1.001
	}
	return 0, 1000
}
