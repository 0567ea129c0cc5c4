package integration

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/line/search"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

func has(id status.ProblemID) func(*status.Status) bool {
	return func(s *status.Status) bool {
		return slices.ContainsFunc(s.Problems, func(p status.Problem) bool { return p.ID == id })
	}
}

// speedTest loads one direction from two servers until ctx ends.
func (h *home) speedTest(ctx context.Context, upward bool) {
	for i := range 4 {
		path := h.Path(0, i%2)
		open := path.Download
		if upward {
			open = path.Upload
		}
		_, err := open(ctx)
		must(h.t, err)
	}
}

func TestTheVerdictOnAnIdleLineAndAtARightRate(t *testing.T) {
	h := bloatedHome(t, testbed.Spec{})
	h.start("[download]\nrate = '7.3Mbit'\n[upload]\nrate = '7.6Mbit'")
	h.await("an idle line", func(s *status.Status) bool { return s.Verdict.State == status.Idle })
	wantText(t, h.sh(h.Gateway, "$GW status"), "wan: shaping. All is well; the line is idle.\n", " of 7.3 Mbit/s")
	for d, upward := range []bool{false, true} {
		load, stop := context.WithTimeout(t.Context(), patience)
		h.speedTest(load, upward)
		time.Sleep(6 * time.Second)
		h.await("a full line on which all is well", func(s *status.Status) bool {
			v := s.Verdict
			return v.State == status.Well && v.ISPSeen && v.CallDelayMS < 30 && s.Directions()[d].NowBPS > 5e6 && s.Devices[0].Name == "192.168.77.10"
		})
		stop()
	}
	if strings.Contains(h.gateway.Log(), "problem=") {
		t.Error("a right rate was reported")
	}
}

func TestARateThatIsTooHighIsReportedWithOneToTry(t *testing.T) {
	for flag, upward := range map[string]bool{"-down": false, "-up": true} {
		t.Run(flag, func(t *testing.T) {
			h := bloatedHome(t, testbed.Spec{})
			h.startAs("exec $GW -down 7Mbit -up 7Mbit "+flag+" 11Mbit", "msg=shaping")
			h.speedTest(t.Context(), upward)
			h.await("the problem, and the ISP's queue", func(s *status.Status) bool { return has("rate-too-high")(s) && s.Verdict.CallDelayMS > 50 })
			output := h.sh(h.Gateway, "$GW status -health; $GW status; $GW doctor || true")
			wantText(t, output, "There is a problem.", "rate is 11 Mbit/s", "FAIL  rate-too-high")
			advice := regexp.MustCompile("`sudo confucius-gw (set " + flag + " (\\S+))`").FindStringSubmatch(output)
			if advice == nil {
				t.Fatal(output)
			}
			if rate, err := conf.ParseRate(advice[2]); err != nil || rate >= testRate {
				t.Errorf("it advises %s", advice[1])
			}
			wantText(t, h.sh(h.Gateway, "$GW "+advice[1]), "Set to ", advice[2], "(was ")
			h.await("no problem", func(s *status.Status) bool { return s.Verdict.State == status.Well })
		})
	}
}

func TestTheVerdictOnTheWrongInterface(t *testing.T) {
	h := newHome(t)
	h.startAs("exec $GW -i lan", "problem=wrong-interface")
	wantText(t, h.sh(h.Gateway, "$GW status"), "There is a problem.", "the default route leads through wan, not lan", "if wan is the WAN")
	wantText(t, h.sh(h.Gateway, "$GW doctor -i lan"), "if wan is the WAN")
}

// tune runs the command and a speed test whenever it asks for one. It returns the config that it prints.
func (h *home) tune(flags ...string) (cfg conf.Config, output string) {
	tune := h.launch(h.Gateway, "exec $GW tune "+strings.Join(flags, " "))
	for tests := 0; !strings.Contains(tune.Log(), "[upload]"); tests++ {
		eventually(h.t, func() error {
			if log := tune.Log(); strings.Count(log, "speed test") <= tests && !strings.Contains(log, "[upload]") {
				return fmt.Errorf("tune says:\n%s", log)
			}
			return nil
		})
		for _, upward := range []bool{false, true} {
			if !strings.Contains(tune.Log(), "[download]") {
				load, stop := context.WithTimeout(h.t.Context(), 7*time.Second)
				h.speedTest(load, upward)
				<-load.Done()
				stop()
				time.Sleep(1500 * time.Millisecond)
			}
		}
	}
	if tune.Wait() != 0 {
		h.t.Fatal(tune.Log())
	}
	start := strings.Index(tune.Log(), "[download]")
	if start < 0 {
		h.t.Fatalf("it printed no config:\n%s", tune.Log())
	}
	cfg, err := conf.Read(strings.NewReader(tune.Log()[start:]))
	must(h.t, err)
	return cfg, tune.Log()
}

// tunedLines are those that BenchmarkTune holds against the best rate.
var tunedLines = []struct {
	down, up shaper.Rate
	rtt      time.Duration
}{{6 * shaper.Mbit, 1500 * shaper.Kbit, 50 * time.Millisecond}, {15 * shaper.Mbit, 4 * shaper.Mbit, 25 * time.Millisecond}, {60 * shaper.Mbit, 18 * shaper.Mbit, 12 * time.Millisecond}}

func tunedHome(t testing.TB, line int) *home {
	l := tunedLines[line]
	side := func(rate shaper.Rate) testbed.Side {
		return testbed.Side{ISP: rate, ISPQueue: rate.BytesIn(400 * time.Millisecond)}
	}
	return newHomeOf(t, testbed.Spec{RTT: l.rtt, Down: side(l.down), Up: side(l.up)}, false)
}

func TestTuneFindsTheRatesWithoutARunningGateway(t *testing.T) {
	h, line := tunedHome(t, 1), tunedLines[1]
	cfg, output := h.tune()
	// A busy machine can make it lower a rate twice more than it need.
	for rate, capacity := range map[shaper.Rate]shaper.Rate{cfg.Download.Speed.Rate: line.down, cfg.Upload.Speed.Rate: line.up} {
		if rate >= capacity || rate < capacity.Times(0.7) {
			t.Errorf("on a line of %v it says:\n%s", capacity, output)
		}
	}
	if wantText(t, output, "a call would wait"); h.leftovers() != "" {
		t.Error("its own gateway was left behind")
	}
	h.startAs("exec $GW", "auto remembers a capacity")
	h.await("auto to start from what was measured", func(s *status.Status) bool {
		return search.Same(shaper.Rate(s.Download.RateBPS), cfg.Download.Speed.Rate) && search.Same(shaper.Rate(s.Upload.RateBPS), cfg.Upload.Speed.Rate)
	})
}

func TestTuneSavesTheRatesAndPutsThemInForce(t *testing.T) {
	h := tunedHome(t, 1)
	h.start("# Ours\n[download]\nrate = 'auto' # for now\n")
	cfg, _ := h.tune("-save", "-c", h.config)
	down, up := cfg.Download.Speed.Rate, cfg.Upload.Speed.Rate
	wantText(t, h.sh(h.Gateway, "cat $CONFIG"), fmt.Sprintf("# Ours\n[download]\nrate = \"%v\" # for now\n\n[upload]\nrate = \"%v\"\n", down, up))
	h.await("the saved rates", func(s *status.Status) bool {
		return s.Download.Mode == "fixed" && s.Download.RateBPS == int64(down) && s.Upload.RateBPS == int64(up)
	})
}

func TestTuneRestoresTheRatesHoweverItEnds(t *testing.T) {
	h := newHome(t)
	h.start("[upload]\nrate = '5Mbit'")
	h.sh(h.Gateway, "$GW set -up 6Mbit")
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL, syscall.SIGSTOP} {
		tune := h.launch(h.Gateway, "exec $GW tune")
		h.await("no shaping", func(s *status.Status) bool { return s.Upload.RateBPS == 0 && s.Download.Mode == "fixed" })
		tune.Signal(signal)
		h.await("the rates of before", func(s *status.Status) bool { return s.Upload.RateBPS == 6e6 && s.Download.Mode == "auto" })
	}
}

// BenchmarkTune compares what tune prints with the best rate: the highest, in steps of 2% of the line's, at which
// a bystander's p95 is under 20 ms more than on the idle line during a speed test.
func BenchmarkTune(b *testing.B) {
	for i, line := range tunedLines {
		b.Run(line.down.String(), func(b *testing.B) {
			h := tunedHome(b, i)
			h.start("")
			cfg, output := h.tune()
			fmt.Println(output)
			for d, tuned := range []shaper.Rate{cfg.Download.Speed.Rate, cfg.Upload.Speed.Rate} {
				best := h.bestRate([]shaper.Rate{line.down, line.up}[d], d == 1)
				fmt.Printf("    tune says %v; the best is %v: %.0f%%\n", tuned, best, 100*float64(tuned)/float64(best))
			}
		})
	}
}

func (h *home) bestRate(capacity shaper.Rate, upward bool) (rate shaper.Rate) {
	probe, err := h.Path(1, 2).Probe(h.t.Context(), 15*time.Millisecond)
	must(h.t, err)
	p95 := func(span time.Duration) time.Duration {
		start := time.Now()
		time.Sleep(span)
		return traffic.Quantile(probe.Between(start, time.Now()), 0.95)
	}
	for rate = capacity; rate > capacity/2; rate -= capacity / 50 {
		h.sh(h.Gateway, fmt.Sprintf("$GW set %s %dbit", map[bool]string{false: "-down", true: "-up"}[upward], rate))
		time.Sleep(time.Second)
		idle := p95(time.Second / 2)
		load, stop := context.WithCancel(h.t.Context())
		h.speedTest(load, upward)
		time.Sleep(1500 * time.Millisecond)
		loaded := p95(4 * time.Second)
		if stop(); loaded-idle < 20*time.Millisecond {
			break
		}
	}
	return rate
}
