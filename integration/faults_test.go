package integration

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/observe/status"
)

func onGateway(script string) func(*home) { return func(h *home) { h.sh(h.Gateway, script) } }

// afterISP first changes the far end, as the ISP would have.
func afterISP(isp, gateway string) func(*home) {
	return func(h *home) {
		h.sh(h.ISP, isp)
		h.sh(h.Gateway, gateway)
	}
}

func (h *home) dropWAN() { h.sh(h.Gateway, "ip link set wan down; ip addr flush dev wan; sleep 0.3") }

func dockerRules(program string) func(*home) {
	return func(h *home) {
		need(h.t, program)
		h.sh(h.Gateway, strings.ReplaceAll(`nft flush ruleset; IPT -w -P FORWARD DROP; IPT -w -N DOCKER-USER; IPT -w -A FORWARD -j DOCKER-USER
			IPT -w -A FORWARD -o lan -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT; IPT -w -A FORWARD -i lan ! -o lan -j ACCEPT
			IPT -w -t nat -A POSTROUTING -s 192.168.77.0/24 ! -o lan -j MASQUERADE`, "IPT", program))
	}
}

var faults = map[string]func(*home){
	"WAN goes down": func(h *home) {
		h.dropWAN()
		must(h.t, h.ConfigureWAN())
	},
	"WAN is created anew": func(h *home) {
		h.sh(h.Gateway, "ip link del wan")
		must(h.t, errors.Join(h.Gateway.Cable("wan", h.ISP, "wan"), h.ConfigureISP(), h.ConfigureWAN()))
	},
	"address changes": afterISP("ip addr add 192.0.2.1/24 dev wan",
		"ip -4 addr flush dev wan; ip addr add 192.0.2.7/24 dev wan; ip route add default via 192.0.2.1"),
	"next hop changes": afterISP("ip addr flush dev wan scope global; ip addr add 203.0.113.9/24 dev wan; ip addr add 2001:db8:1::9/64 dev wan",
		"ip neigh flush dev wan; ip route replace default via 203.0.113.9; ip -6 route replace default via 2001:db8:1::9"),
	"a next hop is deleted": func(h *home) {
		afterISP("ip addr add 203.0.113.9/24 dev wan", `ip route del default; ip route add default via 203.0.113.9 metric 9
			ip nexthop add id 1 via 203.0.113.1 dev wan; ip route add default nhid 1; sleep 0.5`)(h)
		afterISP("ip addr flush dev wan to 203.0.113.0/24; ip addr add 203.0.113.9/24 dev wan", "ip neigh flush dev wan; ip nexthop del id 1")(h)
	},
	"MAC changes": func(h *home) {
		h.sh(h.Gateway, "ip link set wan address 02:00:00:00:00:77")
		h.sh(h.ISP, "ip neigh flush dev wan")
	},
	"MTU shrinks": afterISP("ip link set wan mtu 1400", "ip link set wan mtu 1400"),
	"MTU is jumbo": func(h *home) {
		afterISP("ip link set wan mtu 9000", "for l in wan port0 port1 port2 port3 lan; do ip link set $l mtu 9000; done")(h)
		h.sh(h.Clients[0], "ip link set eth0 mtu 9000")
	},
	"IPv6 prefix changes": afterISP("ip -6 addr flush dev wan scope global; ip addr add 2001:db8:9::1/64 dev wan; ip route replace 2001:db8:77::/64 via 2001:db8:9::2",
		"ip -6 addr flush dev wan scope global; ip addr add 2001:db8:9::2/64 dev wan; ip -6 route replace default via 2001:db8:9::1"),
	"a policy table agrees":    onGateway("ip route add default via 203.0.113.1 table 7; ip rule add iif lan table 7"),
	"our port is deleted":      onGateway("ip link del cgwd-wan"),
	"our helper is deleted":    onGateway("ip link del cgwh-wan"),
	"our helper is set down":   onGateway("ip link set cgwh-wan down"),
	"our redirect is removed":  onGateway("tc qdisc del dev cgwu-wan clsact"),
	"conntrack is flushed":     onGateway("conntrack -F"),
	"iptables-nft as Docker":   dockerRules("iptables-nft"),
	"iptables-legacy likewise": dockerRules("iptables-legacy"),
	"netlink overruns": afterISP("ip addr del 203.0.113.1/24 dev wan; ip addr add 203.0.113.9/24 dev wan",
		`{ for a in $(seq 20); do seq -f "route add 10.$a.%g.0/24 dev lan" 250; done; echo route replace default via 203.0.113.9; } | ip -batch -; ip neigh flush dev wan`),
}

func TestFaults(t *testing.T) {
	need(t, "conntrack")
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.start(shaped)
			fault(h)
			h.wantFlowing()
			h.wantShaped(h.bothFamilies()...)
		})
	}
}

// BenchmarkRecovery times how long after each fault both IP versions carry a ping.
func BenchmarkRecovery(b *testing.B) {
	all := maps.Clone(faults)
	all["SIGSTOP"] = func(h *home) { h.gateway.Signal(syscall.SIGSTOP) }
	all["kill -9"] = func(h *home) { h.gateway.Kill() }
	for _, name := range slices.Sorted(maps.Keys(all)) {
		b.Run(name, func(b *testing.B) {
			h := newHome(b)
			h.start(shaped)
			all[name](h)
			start := time.Now()
			eventually(b, func() error { return h.reaches(0, 50*time.Millisecond) })
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(millis(time.Since(start)), "ms")
		})
	}
}

func (h *home) addSecondWAN() {
	must(h.t, errors.Join(h.Gateway.Cable("wan2", h.ISP, "wan2"), h.Gateway.Up("wan2", "192.0.2.2/24"), h.ISP.Up("wan2", "192.0.2.1/24")))
}

func (h *home) await(what string, ok func(*status.Status) bool) {
	h.t.Helper()
	eventually(h.t, func() error {
		if s := h.status(); !ok(&s) {
			return fmt.Errorf("waited for %s, but the status is %+v", what, s)
		}
		return nil
	})
}

func TestFollowsTheDefaultRoute(t *testing.T) {
	h := newHome(t)
	h.addSecondWAN()
	h.startAs("exec $GW -down 8Mbit -up 8Mbit", "interface=wan ")
	h.sh(h.Gateway, "ip route replace default via 192.0.2.1")
	h.await("the other WAN", func(s *status.Status) bool { return s.Interface == "wan2" })
	h.wantShaped(h.Path(0, 0))
}

func TestAFirewallsOwnNetdevChainsSeeEachPacketOnce(t *testing.T) {
	h := newHome(t)
	h.start(shaped)
	h.sh(h.Gateway, `nft 'table netdev early { chain in { type filter hook ingress device wan priority -500; icmp type echo-reply counter; }
		chain out { type filter hook egress device wan priority -500; icmp type echo-request counter; }; }'`)
	h.sh(h.Clients[0], "ping -nc5 -i0.05 198.51.100.1")
	wantText(t, h.sh(h.Gateway, "nft list table netdev early"), "reply counter packets 5 ", "request counter packets 5 ")
}

func TestSecondInstances(t *testing.T) {
	h := newHome(t)
	h.addSecondWAN()
	h.start(shaped)
	output, code := h.try(h.Gateway, "$GW -i wan")
	if wantText(t, output, "another confucius-gw"); code != 1 {
		t.Errorf("exit code %d", code)
	}
	second := h.launch(h.Gateway, "exec $GW -i wan2")
	must(t, second.Await("msg=shaping"))
	output, _ = h.try(h.Gateway, "$GW status -i wan2; $GW status")
	wantText(t, output, "wan2: shaping", "choose one with -i")
	second.Kill()
	h.wantShaped(h.Path(0, 0))
}

func TestWaitsForTheInterface(t *testing.T) {
	h := newHome(t)
	h.sh(h.Gateway, "ip link del wan")
	h.startAs("exec $GW -wait -i wan -down 8Mbit -up 8Mbit", "no such interface")
	if _, code := h.try(h.Gateway, "$GW status -health"); code != 1 {
		t.Errorf("the health check gives %d", code)
	}
	must(t, errors.Join(h.Gateway.Cable("wan", h.ISP, "wan"), h.ConfigureISP(), h.ConfigureWAN()))
	h.wantShaped(h.Path(0, 0))
	h.sh(h.Gateway, "$GW status -health")
}
