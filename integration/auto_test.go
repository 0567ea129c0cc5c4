package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/observe/status"
)

// bloatedHome has a deep queue each way, and routers beyond it.
func bloatedHome(t *testing.T, spec testbed.Spec) *home {
	line := testbed.Side{ISP: testRate, ISPQueue: 1 << 20}
	spec.RTT, spec.Down, spec.Up = 20*time.Millisecond, line, line
	return newHomeOf(t, spec, false)
}

func nearTheLine(s *status.Status) bool { return s.Download.RateBPS > 0 && s.Download.RateBPS < 12e6 }

func TestAutoFindsABloatedLineByItselfAndRemembersIt(t *testing.T) {
	h := bloatedHome(t, testbed.Spec{})
	h.startAs("exec $GW", "msg=shaping")
	load, stop := context.WithCancel(t.Context())
	defer stop()
	_, err := h.Path(0, 0).Download(load)
	must(t, err)
	h.await("a rate near the line's", nearTheLine)
	must(t, h.gateway.Await(`msg="auto settled on a capacity" direction=download Mbit/s=`))
	file := filepath.Join(filepath.Dir(h.config), "capacity-wan.json")
	eventually(t, func() error {
		_, err := os.Stat(file)
		return err
	})
	stop()

	h.gateway.Kill()
	h.startAs("exec $GW", "auto remembers a capacity")
	h.await("the rate of the last run", func(s *status.Status) bool { return s.Download.RateBPS > 0 })

	h.gateway.Kill()
	must(t, os.WriteFile(file, []byte(`{"version":1,"sav`), 0o600))
	h.startAs("exec $GW", "auto starts without the last run's capacity")
	h.wantFlowing()
	if s := h.status(); s.Download.RateBPS != 0 {
		t.Errorf("after a damaged file the rate is %d", s.Download.RateBPS)
	}
}

func TestTheLineIsMeasuredAtAFixedRateToo(t *testing.T) {
	h := bloatedHome(t, testbed.Spec{})
	h.start("[download]\nrate = '40Mbit'\n[upload]\nrate = '40Mbit'")
	_, err := h.Path(0, 0).Download(t.Context())
	must(t, err)
	h.await("the line's own rate", func(s *status.Status) bool {
		full := s.Download.Line.FullAtBPS
		return full > 0 && full < 12e6 && s.Download.RateBPS == 40e6
	})
}

func TestProbesOfTheISPLetAutoSeeWithoutTimestamps(t *testing.T) {
	for _, family := range []string{"IPv4", "IPv6"} {
		t.Run(family, func(t *testing.T) {
			h := bloatedHome(t, testbed.Spec{NoTimestamps: true, Routers: testbed.Answering})
			path, partner := h.Path(0, 1), fmt.Sprintf("ip daddr %v ip ttl 2-4", testbed.ServerAddr(1))
			if family == "IPv6" {
				path, partner = h.Path6(0, 1), fmt.Sprintf("ip6 daddr %v ip6 hoplimit 2-4", testbed.ServerAddr6(1))
			}
			count := func(ns *testbed.Namespace, rules string) {
				h.sh(ns, "nft -f - <<'END'\ntable inet seen {\nchain in {\ntype filter hook prerouting priority 0\n"+rules+"\n}\n}\nEND")
			}
			none := func(ns *testbed.Namespace, what string) bool {
				return strings.Contains(h.sh(ns, "nft list table inet seen | grep "+what), "packets 0 ")
			}
			count(h.ISP, `iifname "wan" `+partner+` meta l4proto udp counter accept comment "probes"`+"\n"+`iifname "wan" meta l4proto udp counter comment "others"`)
			count(h.Servers, `meta l4proto udp counter comment "arrived"`)

			h.start("[auto]\nprobe_isp = false")
			_, err := path.Download(t.Context())
			must(t, err)
			must(t, h.gateway.Await("gives no delay samples"))
			if s := h.status(); s.Download.RateBPS != 0 || !strings.Contains(s.Download.Auto.State, "no delay samples") {
				t.Errorf("without samples the rate is %d, and auto says %q", s.Download.RateBPS, s.Download.Auto.State)
			}
			h.reload(shaped, "msg=reloaded")
			if time.Sleep(time.Second); !none(h.ISP, "probes") {
				t.Error("it probed with probe_isp off, or at fixed rates")
			}

			h.reload("", "download=auto")
			_, err = path.Download(t.Context())
			must(t, err)
			h.await("a capacity near the line's", func(s *status.Status) bool { return s.Download.Auto != nil && nearTheLine(s) })
			if none(h.ISP, "probes") || !none(h.ISP, "others") || !none(h.Servers, "arrived") {
				t.Errorf("the ISP saw:\n%s\nand the servers:\n%s", h.sh(h.ISP, "nft list ruleset"), h.sh(h.Servers, "nft list ruleset"))
			}
		})
	}
}

func TestProbesGoOnlyWhereTheConfigSays(t *testing.T) {
	h := newHome(t)
	h.listen(h.Servers, 443)
	h.start("")
	time.Sleep(time.Second)
	if s := h.status(); len(s.Upload.Flows) != 0 || !strings.Contains(s.Download.Auto.State, "holding") {
		t.Errorf("an idle line has flows %v, and auto says %q", s.Upload.Flows, s.Download.Auto.State)
	}
	h.reload("[auto]\nprobes = ['198.51.100.1:443']", "msg=reloaded")
	h.await("samples", func(s *status.Status) bool { return !strings.Contains(s.Download.Auto.State, "holding") })
}

// probesSeen counts the probes that reach a namespace.
func (h *home) probesSeen(ns *testbed.Namespace) func() (n int) {
	h.sh(ns, "nft -f - <<'END'\ntable ip seen { chain in { type filter hook prerouting priority 0; udp dport 33436-33438 counter; }; }\nEND")
	return func() (n int) {
		_, err := fmt.Sscan(h.sh(ns, `nft list table ip seen | sed -n 's/.*counter packets \([0-9]*\).*/\1/p'`), &n)
		must(h.t, err)
		return n
	}
}

func TestAProbeWhoseTTLIsRewrittenDoesNotLeave(t *testing.T) {
	h := bloatedHome(t, testbed.Spec{NoTimestamps: true, Routers: testbed.Answering})
	h.sh(h.Gateway, "nft -f - <<'END'\ntable ip tether { chain out { type filter hook postrouting priority 300; oifname wan ip ttl set 65; }; }\nEND")
	seen := h.probesSeen(h.ISP)
	h.start("")
	_, err := h.Path(0, 0).Download(t.Context())
	must(t, err)
	must(t, h.gateway.Await("gives no delay samples"))
	if n := seen(); n != 0 {
		t.Errorf("%d probes have left", n)
	}
}

func TestAFixedRateIsProbedIfTheConfigSaysSo(t *testing.T) {
	h := bloatedHome(t, testbed.Spec{NoTimestamps: true, Routers: testbed.Answering})
	h.start("[download]\nrate = '40Mbit'\n[upload]\nrate = '40Mbit'\n[auto]\nprobe_isp = true")
	_, err := h.Path(0, 0).Download(t.Context())
	must(t, err)
	must(t, h.gateway.Await("problem=rate-too-high"))
}
