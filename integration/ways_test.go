package integration

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

func hints(id status.ProblemID) func(*status.Status) bool {
	return func(s *status.Status) bool { return has(id)(&status.Status{Problems: s.Hints}) }
}

// pathOf is the first client's way to a far end that is no server.
func (h *home) pathOf(far int, heard func([]byte)) (traffic.Path, func([]byte)) {
	path, heard, err := h.PathOf(h.t.Context(), testbed.Route{Server: far}, heard)
	must(h.t, err)
	return path, heard
}

// wantSpared checks that transfers on a path go past the gateway, and that this is no problem.
func (h *home) wantSpared(path traffic.Path) {
	h.t.Helper()
	eventually(h.t, func() error {
		before := h.status()
		_, err1 := transfer(path.Download)
		_, err2 := transfer(path.Upload)
		after := h.status()
		if max(after.Download.SentBytes-before.Download.SentBytes, after.Upload.SentBytes-before.Upload.SentBytes) > transferSize/10 {
			return errors.New("it has passed through the gateway")
		}
		return errors.Join(err1, err2)
	})
}

func TestLocalTrafficIsLeftAlone(t *testing.T) {
	h := newHomeOf(t, testbed.Spec{Neighbour: true}, false)
	nas, _ := h.pathOf(testbed.Neighbour, nil)
	h.start(shaped)
	h.wantShaped(nas)
	copying, stop := context.WithCancel(t.Context())
	defer stop()
	_, err := nas.Constant(copying, testRate.Times(1.2))
	must(t, err)
	h.await("the hint", hints(status.LocalHeld))
	wantText(t, h.sh(h.Gateway, "$GW status"), "Hint (local-held)", "192.168.1.1", `local = "private"`)

	h.reload("local = 'private'\n"+shaped, "msg=reloaded")
	h.wantSpared(nas)
	h.wantShaped(h.bothFamilies()...)
	time.Sleep(3 * selfcheck.Every)
	h.await("nothing to report", func(s *status.Status) bool { return len(s.Problems)+len(s.Hints) == 0 })

	stop()
	h.reload("local = ['2001:db8:2::/64']\n"+shaped, "msg=reloaded")
	h.wantSpared(h.Path6(0, 0))
}

func TestAutoLeavesTheWANsOwnPrivateSubnetAlone(t *testing.T) {
	h := newHomeOf(t, testbed.Spec{Neighbour: true}, false)
	nas, _ := h.pathOf(testbed.Neighbour, nil)
	h.start("[download]\nmax_rate = '8Mbit'\n[upload]\nmax_rate = '8Mbit'")
	h.wantSpared(nas)
	h.wantShaped(h.Path(0, 0))
}

func TestTelevisionIsCountedAndIsNoProblem(t *testing.T) {
	h := newHomeOf(t, testbed.Spec{RTT: time.Millisecond}, false)
	h.start(shaped)
	path, relay := h.pathOf(testbed.Television, nil)
	_, send, err := path.Exchange(t.Context(), relay, func([]byte) {})
	must(t, err)
	go func() {
		for packet := make([]byte, 1316); traffic.Sleep(t.Context(), 3*time.Millisecond); {
			send(packet)
		}
	}()
	h.await("its rate", func(s *status.Status) bool { return s.Download.MulticastBPS > int64(shaper.Mbit) })
	time.Sleep(3 * selfcheck.Every)
	wantText(t, h.sh(h.Gateway, "$GW status -health; $GW status"), "(multicast) of 8 Mbit/s")
	if strings.Contains(h.gateway.Log(), "problem=") {
		t.Error("a problem was reported")
	}
}

func TestItComesStraightBackIfTrafficDoesNoBetterWithoutIt(t *testing.T) {
	for name, c := range map[string]struct{ fault, load, mend string }{
		"a blocklist": {
			`nft 'table inet ban { chain in { type filter hook prerouting priority -150; ip saddr { 198.51.100.3, 198.51.100.4 } drop; }; }'`,
			"while sleep 0.5; do for s in 3 4; do busybox nc -w 3 198.51.100.$s 80 </dev/null & done; done", "true",
		},
		"a line that stalls": {"tc qdisc add dev wan root tbf rate 8bit burst 1600 limit 1600", "exec ping -ni0.2 -s1000 198.51.100.1", "tc qdisc del dev wan root"},
	} {
		t.Run(name, func(t *testing.T) {
			need(t, "busybox")
			h := newHome(t)
			h.listen(h.Servers, 80)
			h.start(shaped)
			h.sh(h.Gateway, c.fault)
			h.launch(h.Clients[0], c.load)
			must(t, h.gateway.Await("better=false"))
			h.sh(h.Gateway, c.mend)
			h.wantShaped(h.Path(0, 0))
			if strings.Contains(h.gateway.Log(), "stepped aside") {
				t.Error("it has stepped aside")
			}
		})
	}
}

func TestFailover(t *testing.T) {
	withBackup := func(t *testing.T) *home {
		h := newHome(t)
		h.addSecondWAN()
		h.sh(h.Gateway, "ip route add default via 192.0.2.1 metric 100; ip route add default via 192.0.2.1 table 2")
		must(t, errors.Join(h.Gateway.Sysctl("ipv4/conf/all/ignore_routes_with_linkdown", "1"), h.Gateway.Sysctl("ipv4/conf/all/rp_filter", "2")))
		h.startAs("exec $GW -down 8Mbit -up 8Mbit", "interface=wan ")
		return h
	}
	t.Run("by a lost carrier is followed", func(t *testing.T) {
		h := withBackup(t)
		h.sh(h.ISP, "ip link set wan down")
		h.await("the other WAN", func(s *status.Status) bool { return s.Interface == "wan2" })
		h.wantShaped(h.Path(0, 0))
	})
	t.Run("by a rule is reported", func(t *testing.T) {
		h := withBackup(t)
		h.sh(h.Gateway, "ip rule add iif lan to 198.51.100.0/24 table 2")
		_, err := h.Path(0, 0).Constant(t.Context(), testRate/4)
		must(t, err)
		h.await("the problem", has(status.WrongInterface))
		wantText(t, h.sh(h.Gateway, "$GW status"), "leaves through wan2", "-i wan2")
		must(t, h.launch(h.Gateway, "exec $GW -i wan2").Await("msg=shaping"))
		must(t, h.gateway.Await("no longer seen"))
	})
}

func TestUnderAVPNClientTheLineStaysShaped(t *testing.T) {
	const vpn = "ip link add tun0 up type vxlan id 5 remote 198.51.100.4 dstport 4789; ip addr add 10.9.0.2/24 dev tun0; ip -6 route del default\n" +
		"ip route add 198.51.100.4 via 203.0.113.1; ip route add 198.51.100.1 via 203.0.113.1\n"
	for name, routes := range map[string]string{
		"with a better default route": "ip route del default; ip route add default via 203.0.113.1 metric 100; ip route add default via 10.9.0.1 metric 50",
		"with the only one":           "ip route replace default via 10.9.0.1",
		"with two halves":             "ip route add 0.0.0.0/1 via 10.9.0.1; ip route add 128.0.0.0/1 via 10.9.0.1",
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.sh(h.Gateway, vpn+routes)
			h.startAs("exec $GW -down 8Mbit -up 8Mbit", "interface=wan ")
			h.wantShaped(h.Path(0, 0))
			h.await("only a hint", func(s *status.Status) bool { return hints(status.VPNHidesDevices)(s) && len(s.Problems) == 0 })
			wantText(t, h.sh(h.Gateway, "$GW status"), "caps", "-i tun0")

			must(t, h.launch(h.Gateway, "exec $GW -i tun0").Await("msg=shaping"))
			must(t, h.gateway.Await("no longer seen"))
			wantText(t, h.sh(h.Gateway, "$GW status -i tun0 -json"), `"problems": []`)
		})
	}
}

// Stopping the program for most of each tenth of a second is what a small CPU quota does.
func TestTimeBeforeAPacketIsReadCountsAsDelay(t *testing.T) {
	h := newHome(t)
	h.start(shaped)
	_, err := h.Path(0, 0).Download(t.Context())
	must(t, err)
	go func() {
		for traffic.Sleep(t.Context(), 10*time.Millisecond) {
			h.gateway.Signal(syscall.SIGSTOP)
			time.Sleep(120 * time.Millisecond)
			h.gateway.Signal(syscall.SIGCONT)
		}
	}()
	h.await("the delay", func(s *status.Status) bool {
		return s.Download.UnreadDelayMS > 20 && !s.Download.KeepsUp && s.Verdict.CallDelayMS > 50 && s.Verdict.State != status.Well
	})
}
