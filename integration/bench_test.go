package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"

	"github.com/prometheus/procfs"
)

const (
	benchFor     = 3 * time.Second
	benchRepeats = 5

	// defaults in place of a rate runs the gateway with an empty config.
	defaults shaper.Rate = -1
)

// contender puts something in the gateway's place, and returns how to remove it.
type contender func(h *home, rate shaper.Rate) (stop func())

var contenders = map[string]contender{
	"gateway": func(h *home, rate shaper.Rate) func() {
		config := fmt.Sprintf("[download]\nrate = '%[1]v'\n[upload]\nrate = '%[1]v'", rate)
		if rate == defaults {
			config = ""
		}
		h.start(config)
		return h.gateway.Kill
	},
	"unpaced": func(h *home, rate shaper.Rate) func() {
		h.start(fmt.Sprintf("[download]\nrate = '%[1]v'\npace_requests = false\n[upload]\nrate = '%[1]v'", rate))
		return h.gateway.Kill
	},
	"nowifi": func(h *home, rate shaper.Rate) func() {
		h.start(fmt.Sprintf("[download]\nrate = '%[1]v'\nfollow_wifi = false\n[upload]\nrate = '%[1]v'", rate))
		return h.gateway.Kill
	},
	"bare": func(h *home, _ shaper.Rate) func() {
		self, err := os.Executable()
		must(h.t, err)
		h.startAs(bareLoopVariable+"=1 exec "+self, "msg=shaping")
		return func() {
			h.sh(h.Gateway, "nft delete table netdev bare")
			h.gateway.Kill()
		}
	},
	"htb": func(h *home, rate shaper.Rate) func() {
		h.sh(h.Gateway, fmt.Sprintf(`for d in lan wan; do tc qdisc add dev $d root handle 1: htb default 1
			tc class add dev $d parent 1: classid 1:1 htb rate %dbit burst %d cburst %[2]d quantum 60000; done`, rate, rate.BytesIn(time.Millisecond)))
		return func() { h.sh(h.Gateway, "tc qdisc del dev lan root; tc qdisc del dev wan root") }
	},
	"nothing": func(*home, shaper.Rate) func() { return func() {} },
}

// figures are one run's measurements, by name and unit.
type figures map[string]float64

// compare takes turns between the contenders, and prints the median and range of each figure.
func compare(h *home, rate shaper.Rate, names []string, measure func(context.Context) figures) {
	compareTimes(h, benchRepeats, rate, names, measure)
}

func compareTimes(h *home, repeats int, rate shaper.Rate, names []string, measure func(context.Context) figures) {
	compareHomes(repeats, rate, names, slices.Repeat([]*home{h}, len(names)), func(ctx context.Context, _ *home) figures { return measure(ctx) })
}

// compareHomes does so with a home for each contender.
func compareHomes(repeats int, rate shaper.Rate, names []string, homes []*home, measure func(context.Context, *home) figures) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(16)) // or the probe would wait for the bulk flows' goroutines
	all := map[string][]float64{}
	for range repeats {
		for i, name := range names {
			h := homes[i]
			h.gateway = nil
			stop := contenders[name](h, rate)
			ctx, cancel := context.WithCancel(h.t.Context())
			for figure, value := range measure(ctx, h) {
				all[figure+"\t"+name] = append(all[figure+"\t"+name], value)
			}
			cancel()
			stop()
		}
	}
	var lines []string
	for key, values := range all {
		figure, name, _ := strings.Cut(key, "\t")
		line := fmt.Sprintf("    %-22s %-8s %8.4g (%.4g to %.4g)", figure, name, median(values), slices.Min(values), slices.Max(values))
		if peer := all[figure+"\t"+names[len(names)-1]]; name == "gateway" && len(names) > 1 && len(peer) > 0 {
			line += fmt.Sprintf(", %.0f%% of %s", 100*median(values)/median(peer), names[len(names)-1])
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	fmt.Printf("%s\n%s\n", homes[0].t.Name(), strings.Join(lines, "\n"))
}

// cpuTime is what the gateway's threads have used, the kernel's work on their behalf included.
func (h *home) cpuTime() (total time.Duration) {
	if h.gateway == nil {
		return 0
	}
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", h.gateway.PID()))
	for _, path := range paths {
		var used time.Duration
		text, _ := os.ReadFile(path) // a thread may have ended
		if _, err := fmt.Sscan(string(text), &used); err == nil {
			total += used
		}
	}
	return total
}

// busyCores starts to watch the whole machine. The function that it returns gives the mean since then.
func busyCores(t testing.TB) func() float64 {
	idle := func() (seconds float64, cores int) {
		fs, err := procfs.NewDefaultFS()
		must(t, err)
		stat, err := fs.Stat()
		must(t, err)
		return stat.CPUTotal.Idle + stat.CPUTotal.Iowait, len(stat.CPU) // the kernel times idleness exactly, and only samples the rest
	}
	start := time.Now()
	before, cores := idle()
	return func() float64 {
		now, _ := idle()
		return float64(cores) - (now-before)/time.Since(start).Seconds()
	}
}

// memory returns a figure of /proc/PID/status, such as VmRSS, in MB.
func (h *home) memory(name string) float64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.gateway.PID()))
	must(h.t, err)
	kB, err := strconv.ParseFloat(string(regexp.MustCompile(name + `:\s*(\d+)`).FindSubmatch(text)[1]), 64)
	must(h.t, err)
	return kB * 1024 / 1e6
}

func (h *home) withoutOffloads() {
	need(h.t, "ethtool")
	for ns, links := range map[*testbed.Namespace]string{h.ISP: "wan", h.Gateway: "wan lan port0", h.Clients[0]: "eth0"} {
		h.sh(ns, "for l in "+links+"; do ethtool -K $l tso off gso off gro off tx off rx off sg off || true; done")
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

// loaded measures two TCP flows in each loaded direction, and a probe beside them.
func (h *home) loaded(rate shaper.Rate, bothWays bool) func(context.Context) figures {
	return func(ctx context.Context) figures {
		path := h.Path(0, 0)
		opens := []func(context.Context) (*traffic.Meter, error){path.Download, path.Download}
		if bothWays {
			opens = append(opens, path.Upload, path.Upload)
		}
		probe, err := path.Probe(ctx, 5*time.Millisecond)
		must(h.t, err)
		var meters []*traffic.Meter
		for _, open := range opens {
			meter, err := open(ctx)
			must(h.t, err)
			meters = append(meters, meter)
		}
		time.Sleep(time.Second)
		start, cpu, busy := time.Now(), h.cpuTime(), busyCores(h.t)
		rates := traffic.Rates(ctx, benchFor, meters...)
		total := rates[0] + rates[1]
		f := figures{"busy cores": busy(), "down Mbit/s": total.Mbits(), "probe median ms": millis(traffic.Quantile(probe.Between(start, time.Now()), 0.5))}
		if rate != shaper.Unlimited && !bothWays && h.gateway != nil {
			f["pacing error %"] = 100 * (float64(total)*1500/1448/float64(rate) - 1)
		}
		if bothWays {
			f["up Mbit/s"], total = (rates[2] + rates[3]).Mbits(), total+rates[2]+rates[3]
		}
		if h.gateway != nil {
			f["cores per Gbit/s"], f["resident MB"] = (h.cpuTime()-cpu).Seconds()/time.Since(start).Seconds()/(total.Mbits()/1000), h.memory("VmRSS")
		}
		return f
	}
}

func BenchmarkThroughput(b *testing.B) {
	for _, c := range []struct {
		name, peer         string
		rate               shaper.Rate
		offloads, bothWays bool
	}{
		{"unlimited", "bare", shaper.Unlimited, true, false},
		{"unlimited without offloads", "bare", shaper.Unlimited, false, false},
		{"10 Gbit", "htb", 10 * shaper.Gbit, true, false},
		{"1 Gbit", "htb", shaper.Gbit, true, false},
		{"1 Gbit without offloads", "htb", shaper.Gbit, false, false},
		{"1 Gbit both ways", "htb", shaper.Gbit, true, true},
		{"100 Mbit", "htb", 100 * shaper.Mbit, true, false},
	} {
		b.Run(c.name, func(b *testing.B) {
			h := newHome(b)
			if !c.offloads {
				h.withoutOffloads()
			}
			compare(h, c.rate, []string{"gateway", c.peer}, h.loaded(c.rate, c.bothWays))
		})
	}
}

// BenchmarkBesideAStream measures the cost during a call, and what the call meets.
func BenchmarkBesideAStream(b *testing.B) {
	const rate = 100 * shaper.Mbit
	h := newHome(b)
	compare(h, rate, []string{"gateway", "htb"}, func(ctx context.Context) figures {
		stream, err := h.Path(0, 0).Constant(ctx, 2500*shaper.Kbit)
		must(b, err)
		time.Sleep(time.Second) // until it counts as a stream
		f := h.loaded(rate, false)(ctx)
		f["stream p99 ms"] = millis(traffic.Quantile(stream.Between(time.Now().Add(-benchFor), time.Now()), 0.99))
		delete(f, "pacing error %") // the stream's bytes are not counted
		return f
	})
}

// BenchmarkPacing measures what request pacing costs.
func BenchmarkPacing(b *testing.B) { costOver(b, "unpaced") }

// BenchmarkWiFi measures what following Wi-Fi costs where all devices are wired.
func BenchmarkWiFi(b *testing.B) { costOver(b, "nowifi") }

func costOver(b *testing.B, peer string) {
	for name, offloads := range map[string]bool{"1 Gbit": true, "1 Gbit without offloads": false} {
		b.Run(name, func(b *testing.B) {
			h := newHome(b)
			if !offloads {
				h.withoutOffloads()
			}
			compare(h, shaper.Gbit, []string{"gateway", peer}, h.loaded(shaper.Gbit, false))
		})
	}
}

// BenchmarkQUIC is one download by quic-go.
func BenchmarkQUIC(b *testing.B) {
	h := newHome(b)
	compare(h, shaper.Gbit, []string{"gateway", "htb"}, func(ctx context.Context) figures {
		meter, err := h.Path(0, 0).QUICTransfer(ctx)
		must(b, err)
		time.Sleep(time.Second)
		busy := busyCores(b)
		return figures{"down Mbit/s": traffic.Rates(ctx, benchFor, meter)[0].Mbits(), "busy cores": busy()}
	})
}

// BenchmarkBridge compares frames on a transparent bridge's port with bare IP packets through TUN devices on a router.
func BenchmarkBridge(b *testing.B) {
	router, bridge := newHome(b), newHome(b)
	bridge.becomeBridge()
	compareHomes(benchRepeats, shaper.Unlimited, []string{"gateway", "bare"}, []*home{bridge, router}, func(ctx context.Context, h *home) figures {
		return h.loaded(shaper.Unlimited, false)(ctx)
	})
}

func BenchmarkSmallPackets(b *testing.B) {
	h := newHome(b)
	compare(h, shaper.Unlimited, []string{"gateway", "bare"}, func(ctx context.Context) figures {
		client, send := h.udpPair()
		defer client.Close()
		go func() {
			for payload := make([]byte, 36); ctx.Err() == nil; {
				send(payload)
			}
		}()
		must(b, client.SetReadDeadline(time.Now().Add(benchFor)))
		n := 0
		for buf, err := make([]byte, 64), error(nil); err == nil; n++ {
			_, _, err = client.ReadFrom(buf)
		}
		return figures{"thousand packets/s": float64(n) / benchFor.Seconds() / 1000}
	})
}

func BenchmarkFloods(b *testing.B) {
	for name, flood := range floods {
		b.Run(name, func(b *testing.B) {
			h := newHome(b)
			compare(h, 20*shaper.Mbit, []string{"gateway"}, func(ctx context.Context) figures {
				stream, err := h.Path(0, 0).Constant(ctx, 4*shaper.Mbit)
				must(b, err)
				time.Sleep(2 * time.Second)
				start, before := time.Now(), stream.Bytes()
				flood(h, 1_000_000)
				delivered, samples := shaper.RateOf(stream.Bytes()-before, time.Since(start)), stream.Between(start, time.Now())
				return figures{
					"stream Mbit/s": delivered.Mbits(), "peak resident MB": h.memory("VmHWM"),
					"stream median ms": millis(traffic.Quantile(samples, 0.5)), "stream p99 ms": millis(traffic.Quantile(samples, 0.99)),
				}
			})
		})
	}
}
