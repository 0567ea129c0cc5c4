//go:build throwaway

// These tests need VLANs, PPP, IPsec, sit or ipvlan, which Debian's kernel has and others may lack.

package integration

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
)

// relink puts a new "wan" on each end of the cable.
func (h *home) relink(script string) {
	h.sh(h.ISP, "ip link set wan down; ip addr flush dev wan; ip link set wan name modem up; "+script)
	must(h.t, h.ConfigureISP())
	under(script)(h)
	h.wantFlowing()
}

// wantReported loads a path until the gateway says that it is not shaping, and why.
func (h *home) wantReported(path traffic.Path, cause string) {
	_, err := path.Constant(h.t.Context(), testRate/8)
	must(h.t, err)
	h.await(cause, func(s *status.Status) bool { return s.Health() != nil && strings.Contains(s.Health().Error(), cause) })
}

func TestKernelVLAN(t *testing.T) {
	h := newHome(t)
	h.relink("ip link add wan link modem type vlan id 7")
	h.start(shaped)
	h.wantShaped(h.bothFamilies()...)
	h.gateway.Kill()
	h.startAs("exec $GW -c $CONFIG -i modem", "msg=shaping")
	h.wantReported(h.Path(0, 0), "name wan with -i")
}

func TestKernelVLANZero(t *testing.T) {
	h := newHome(t)
	h.sh(h.ISP, fmt.Sprintf(`ip link add zero link wan up type vlan id 0; ip route add 203.0.113.2 dev zero
		ip neigh add 203.0.113.2 lladdr %v dev zero`, h.link(h.Gateway, "wan").HardwareAddr))
	h.wantFlowing()
	h.start(shaped)
	h.wantShaped(h.Path(0, 0))
}

func TestKernelIPvlanGuest(t *testing.T) { newHome(t).wantGuestShaped("ipvlan mode l2") }

// dialPPPoE makes "wan" a PPPoE session on "modem".
func (h *home) dialPPPoE() {
	const options = "noauth noccp lcp-echo-interval 1 lcp-echo-failure 30 ifname wan"
	for _, ns := range []*testbed.Namespace{h.ISP, h.Gateway} {
		h.sh(ns, "ip link set wan down; ip addr flush dev wan; ip link set wan name modem up")
	}
	dial := func(ns, far *testbed.Namespace, addresses string) {
		h.launch(ns, h.withPackages(fmt.Sprintf("pppd nodetach plugin pppoe.so nic-modem rp_pppoe_sess 1:%v %s %s", h.link(far, "modem").HardwareAddr, options, addresses)))
	}
	dial(h.ISP, h.Gateway, testbed.ISP4+":"+testbed.WAN4)
	dial(h.Gateway, h.ISP, "noipdefault defaultroute")
	eventually(h.t, func() error {
		_, err := transfer(h.Path(0, 0).Download)
		return err
	})
}

func TestKernelPPPoE(t *testing.T) {
	h := newHome(t)
	h.dialPPPoE()
	for _, name := range []string{"wan", "modem"} {
		h.startAs("exec $GW -down 8Mbit -up 8Mbit -i "+name, "msg=shaping")
		h.wantShaped(h.Path(0, 0))
		h.gateway.Kill()
	}
}

func TestKernelIPsec(t *testing.T) {
	// The last loads a module for the whole machine, and so comes after the others.
	for _, kind := range []string{"PPP", "TTL 255", "esp4_offload"} {
		t.Run(kind, func(t *testing.T) {
			t.Run("tunnel", func(t *testing.T) {
				h := newHome(t)
				switch kind {
				case "PPP":
					h.dialPPPoE()
				case "TTL 255":
					must(t, h.ISP.Sysctl("ipv4/ip_default_ttl", "255"))
				default:
					h.sh(h.Gateway, "/run/modprobe esp4_offload; ethtool -K wan gro on")
					h.sh(h.ISP, "ethtool -K wan tso off")
				}
				h.tunnelIPsec()
				h.start(shaped)
				if kind != "esp4_offload" {
					h.wantShaped(h.Path(0, 0))
					return
				}
				_, err := transfer(h.Path(0, 0).Upload)
				must(t, err)
				h.wantReported(h.Path(0, 0), "esp4_offload")
			})
		})
	}
}

func (h *home) tunnelIPsec() {
	const up, down = "src 203.0.113.2 dst 203.0.113.1 proto esp", "src 203.0.113.1 dst 203.0.113.2 proto esp"
	script := `for way in "` + up + ` spi 1" "` + down + ` spi 2"; do ip xfrm state add $way mode tunnel enc cipher_null "" auth sha1 0x01; done
		for d in %s; do ip xfrm policy add src 192.168.77.0/24 dst 198.51.100.0/24 dir $d tmpl ` + up + ` mode tunnel; done
		for d in %s; do ip xfrm policy add src 198.51.100.0/24 dst 192.168.77.0/24 dir $d tmpl ` + down + ` mode tunnel; done; `
	h.sh(h.ISP, fmt.Sprintf(script, "in fwd", "out")+"ip route add 192.168.77.0/24 via "+testbed.WAN4)
	h.sh(h.Gateway, fmt.Sprintf(script, "out", "in fwd")+"nft delete table ip nat; nft insert rule inet fw input meta l4proto esp accept")
}

func TestKernelSit(t *testing.T) {
	for name, remote := range map[string]string{"6in4": "remote " + testbed.ISP4, "6rd": ""} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.sh(h.ISP, "ip tunnel add six mode sit local 203.0.113.1 remote 203.0.113.2 ttl 255; ip link set six up; ip -6 route replace 2001:db8:77::/64 dev six")
			h.sh(h.Gateway, "ip tunnel add wan6 mode sit local 203.0.113.2 ttl 255 "+remote+`; ip link set wan6 up
				ip -6 route replace default via ::203.0.113.1 dev wan6 onlink; nft insert rule inet fw input meta l4proto 41 accept`)
			path := traffic.Path{Client: h.Clients[0].Host(netip.MustParseAddr("2001:db8:77::10")), Server: h.Path6(0, 0).Server}
			h.start(shaped)
			h.wantShaped(path)
			h.gateway.Kill()
			if h.startAs("exec $GW -c $CONFIG -i wan6", "msg=shaping"); remote != "" {
				h.wantShaped(path)
				return
			}
			_, err := transfer(path.Upload)
			must(t, err)
			path.Upward = true
			h.wantReported(path, "name the interface that carries it")
		})
	}
}
