package integration

import (
	"context"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
)

func TestTrafficThatGoesPastIsReportedWithItsCause(t *testing.T) {
	for name, c := range map[string]struct {
		fault, mend, cause string
	}{
		"SQM's redirect is left": {
			fault: `ip link add ifb4wan up type ifb; tc qdisc add dev wan ingress
				tc filter add dev wan ingress protocol all u32 match u32 0 0 action mirred egress redirect dev ifb4wan`,
			mend: "tc filter del dev wan ingress", cause: "redirects packets to ifb4wan",
		},
		"a bridge whose port is not known": {
			fault: `ip route del default; ip -6 route del default; ip addr flush dev wan; ip link set wan down; ip link set wan name modem up
				` + bridgeWAN + bridgeNetfilter(1) + `ip link set wan up; ip addr add 203.0.113.2/24 dev wan; ip route add 198.51.100.0/24 via 203.0.113.1
				ping -nc1 -w20 198.51.100.1`,
			mend: "ip route add default via 203.0.113.1", cause: "name its port towards the modem",
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.sh(h.Gateway, c.fault)
			h.start(shaped + "[monitor]\nlisten = '127.0.0.1:9876'")
			path := h.Path(0, 0)
			load, stop := context.WithCancel(t.Context())
			defer stop()
			_, err := path.Constant(load, testRate/4)
			must(t, err)
			h.await("the problem", func(s *status.Status) bool { return len(s.Problems) == 1 && s.Problems[0].ID == "not-shaping" })
			for _, command := range []string{"$GW status -health", "$GW doctor -i wan"} {
				if output, code := h.try(h.Gateway, command); code != 1 || !strings.Contains(output, c.cause) {
					t.Errorf("%s gives %d:\n%s", command, code, output)
				}
			}
			wantText(t, h.sh(h.Gateway, "$GW status"), "NOT SHAPING", c.cause)
			wantText(t, h.gateway.Log(), "problem=not-shaping", c.cause)
			h.sh(h.Gateway, c.mend)
			h.wantShaped(path)
			h.await("no problem", func(s *status.Status) bool { return len(s.Problems) == 0 })
		})
	}
}

func TestStepsAsideWhenWhatItPutsBackIsLost(t *testing.T) {
	const sink = "ip link add sink up type veth peer name hole; ip link set hole up; tc qdisc add dev wan clsact; "
	const toSink = " action mirred egress redirect dev sink"
	const pings, connections = "exec ping -ni0.2 -s200 198.51.100.1", "while sleep 0.5; do for s in 1 2; do busybox nc -w 3 198.51.100.$s 80 </dev/null & done; done"
	// Each rule lets traffic through as it first comes, but not as it is put back.
	for cause, c := range map[string]struct{ rule, load string }{
		"does not send the upload": {sink + `nft 'table netdev tag { chain out { type filter hook egress device wan priority 200000; ip dscp set 1; }; }'
			tc filter add dev wan egress protocol ip u32 match ip dsfield 0 0xfc` + toSink, pings},
		"does not reach wan": {sink + "tc filter add dev wan ingress protocol ip u32 match u8 1 1 at -8" + toSink, pings},
		"do not hear the servers": {`nft 'table netdev tag { chain in { type filter hook ingress device wan priority -200000
			ether saddr & 01:00:00:00:00:00 == 00:00:00:00:00:00 meta mark set 1; }; }
			flush chain inet fw early; insert rule inet fw forward iifname wan meta mark != 1 drop'`, connections},
	} {
		t.Run(cause, func(t *testing.T) {
			need(t, "busybox")
			h := newHome(t)
			h.sh(h.Gateway, c.rule)
			h.listen(h.Servers, 80)
			h.start(shaped)
			h.launch(h.Clients[0], c.load)
			must(t, h.gateway.Await("stepped aside"))
			h.wantFlowing()
			if output, code := h.try(h.Gateway, "$GW status -health"); code != 1 || !strings.Contains(output, cause) {
				t.Errorf("the health check gives %d: %s", code, output)
			}
			h.sh(h.Gateway, "tc qdisc del dev wan clsact || true")
			h.loadFirewall()
			h.gateway.Signal(syscall.SIGHUP)
			h.wantShaped(h.Path(0, 0))
			h.sh(h.Gateway, "$GW status -health")
		})
	}
}

func TestADirectionThatIsOffIsNoProblem(t *testing.T) {
	h := newHome(t)
	h.start("[download]\nrate = 'off'")
	_, err := h.Path(0, 0).Constant(t.Context(), testRate/4)
	must(t, err)
	time.Sleep(3*selfcheck.Every + time.Second)
	wantText(t, h.sh(h.Gateway, "$GW status -health; $GW status -json"), `"problems": []`)
}

func TestTheWANMayBeNamedByAnAltname(t *testing.T) {
	h := newHome(t)
	h.sh(h.Gateway, "ip link property add dev wan altname enp9s0")
	h.startAs("exec $GW -i enp9s0 -down 8Mbit -up 8Mbit", "msg=shaping")
	h.wantShaped(h.Path(0, 0))
	wantText(t, h.sh(h.Gateway, "$GW status -i enp9s0; $GW status -i wan"), "wan: shaping")
}

func TestStatusAnswersBeforeThereIsADefaultRoute(t *testing.T) {
	h := newHome(t)
	h.dropWAN()
	h.startAs("exec $GW -wait -down 8Mbit -up 8Mbit", "no default route")
	wantText(t, h.sh(h.Gateway, "$GW status"), "waiting for a default route")
	must(t, h.ConfigureWAN())
	h.wantShaped(h.Path(0, 0))
}
