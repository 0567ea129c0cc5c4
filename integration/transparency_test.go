package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

func TestShapesBothWaysAndFamilies(t *testing.T) {
	for name, c := range map[string]struct {
		config string
		spec   testbed.Spec
		bareIP bool
	}{
		"Ethernet":             {config: shaped, spec: testbed.Spec{RTT: 10 * time.Millisecond}},
		"without offload":      {config: "offload = false\n" + shaped},
		"bare IP":              {config: shaped, bareIP: true},
		"bare IP, no offloads": {config: "offload = false\n" + shaped, bareIP: true},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHomeOf(t, c.spec, c.bareIP)
			h.start(c.config)
			h.wantShaped(h.bothFamilies()...)
			h.wantShaped(traffic.Path{Client: h.Gateway.Host(netip.MustParseAddr(testbed.WAN4)), Server: h.Path(0, 0).Server})
		})
	}
}

func TestHopsAndFragmentsAreAsWithoutIt(t *testing.T) {
	need(t, "traceroute")
	h := newHomeOf(t, testbed.Spec{RTT: time.Millisecond}, false)
	for _, ns := range []*testbed.Namespace{h.Gateway, h.ISP, h.Servers} {
		must(t, errors.Join(ns.Sysctl("ipv4/icmp_ratelimit", "0"), ns.Sysctl("ipv6/icmp/ratelimit", "0")))
	}
	facts := regexp.MustCompile(`(?m)^\d+ bytes from .* ttl=\d+|^ \d  \S+`)
	observe := func() []string {
		var script strings.Builder
		for _, server := range []netip.Addr{testbed.ServerAddr(0), testbed.ServerAddr6(0)} {
			fmt.Fprintf(&script, "ping -nc1 -W20 %[1]v; ping -nc1 -W20 -s 5000 %[1]v; ping -nc1 -W20 -t 255 %[1]v; traceroute -n -q1 -N1 -w20 %[1]v\n", server)
		}
		inbound := h.sh(h.ISP, "for ttl in 1 2 255; do ping -nc1 -W20 -t $ttl "+testbed.WAN4+"; done")
		return facts.FindAllString(h.sh(h.Clients[0], script.String())+inbound, -1)
	}
	without := observe()
	h.start(shaped)
	if with := observe(); !slices.Equal(with, without) || len(with) != 15 {
		t.Errorf("with the gateway:\n%s\nwithout:\n%s", strings.Join(with, "\n"), strings.Join(without, "\n"))
	}
	if s := h.status(); min(s.Download.SentBytes, s.Upload.SentBytes) < 10_000 {
		t.Errorf("the fragments did not pass through the gateway: %+v", s)
	}
}

func (h *home) listen(ns *testbed.Namespace, ports ...int) {
	for _, port := range ports {
		must(h.t, ns.Do(func() error {
			l, err := net.Listen("tcp", fmt.Sprint(":", port))
			if err == nil {
				h.t.Cleanup(func() { l.Close() })
			}
			return err
		}))
	}
}

// verdict tries a connection. It waits long for one that should get an answer.
func verdict(from traffic.Host, to netip.AddrPort, expected string) string {
	wait := patience
	if expected == "dropped" {
		wait = 300 * time.Millisecond
	}
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	conn, err := from.DialTCP(ctx, to, traffic.Socket{})
	var failure net.Error
	switch {
	case err == nil:
		conn.Close()
		return "open"
	case errors.Is(err, syscall.ECONNREFUSED):
		return "refused"
	case errors.As(err, &failure) && failure.Timeout():
		return "dropped"
	}
	return err.Error()
}

func TestFirewallVerdictsAreAsWithoutIt(t *testing.T) {
	h := newHome(t)
	h.listen(h.Gateway, 22, 2200)
	h.listen(h.Clients[0], 8080, 8081)
	h.listen(h.Servers, 80, 2525, 2526)
	h.sh(h.ISP, "ip route add 192.168.77.0/24 via "+testbed.WAN4+"; ip addr add 192.168.77.99/32 dev lo")
	v4, v6, spoofer := h.Path(0, 0), h.Path6(0, 0), h.ISP.Host(netip.MustParseAddr("192.168.77.99"))
	check := func(when string) {
		for _, c := range []struct {
			from     traffic.Host
			to, want string
		}{
			{v4.Client, "198.51.100.1:80", "open"}, {v4.Client, "198.51.100.1:2525", "refused"}, {v4.Client, "198.51.100.1:2526", "dropped"},
			{v6.Client, "[2001:db8:2::1]:80", "open"}, {v6.Client, "[2001:db8:2::1]:2525", "refused"},
			{v4.Server, "203.0.113.2:8080", "open"}, {v4.Server, "203.0.113.2:2200", "open"}, {v4.Server, "203.0.113.2:22", "dropped"},
			{v4.Server, "192.168.77.10:8081", "dropped"}, {spoofer, "203.0.113.2:2200", "dropped"},
			{v6.Server, "[2001:db8:77::10]:8080", "open"}, {v6.Server, "[2001:db8:77::10]:8081", "dropped"}, {v6.Server, "[2001:db8:1::2]:22", "dropped"},
		} {
			if got := verdict(c.from, netip.MustParseAddrPort(c.to), c.want); got != c.want {
				t.Errorf("%s: %s is %s, want %s", when, c.to, got, c.want)
			}
		}
	}
	check("without the gateway")
	h.start(shaped)
	check("with it")
	h.loadFirewall() // begins with `flush ruleset`
	check("after a reload of the firewall")
	h.wantShaped(v4)
}

func TestFailsOpen(t *testing.T) {
	h := newHome(t)
	h.start(shaped)
	h.wantFlowing()

	h.gateway.Signal(syscall.SIGSTOP)
	eventually(t, func() error {
		if _, code := h.try(h.Gateway, fmt.Sprintf("! grep -L 'State:.T' /proc/%d/task/*/status | grep .", h.gateway.PID())); code != 0 {
			return errors.New("it has not stopped")
		}
		return nil
	})
	h.wantFlowing()
	h.gateway.Signal(syscall.SIGCONT)
	h.wantShaped(h.bothFamilies()...)

	h.gateway.Kill()
	h.wantFlowing()
	if left := h.leftovers(); left != "" {
		t.Errorf("after kill -9:\n%s", left)
	}
}

// udpPair returns a client's socket, and a function that sends it a datagram from a server.
func (h *home) udpPair() (client net.PacketConn, send func([]byte)) {
	path := h.Path(0, 0)
	client, err := path.Client.ListenUDP(traffic.Socket{})
	must(h.t, err)
	server, err := path.Server.ListenUDP(traffic.Socket{})
	must(h.t, err)
	h.t.Cleanup(func() { _ = errors.Join(client.Close(), server.Close()) })
	_, err = client.WriteTo([]byte{0}, server.LocalAddr())
	must(h.t, errors.Join(err, server.SetReadDeadline(time.Now().Add(patience))))
	_, outside, err := server.ReadFrom(make([]byte, 1))
	must(h.t, err)
	return client, func(b []byte) {
		if _, err := server.WriteTo(b, outside); err != nil {
			h.t.Error(err)
		}
	}
}

// wantDatagrams does not check their order: the kernel's per-CPU queues can swap two packets on a busy
// machine, with or without the gateway. The engine's own tests check order.
func wantDatagrams(t *testing.T, client net.PacketConn, n int) {
	t.Helper()
	must(t, client.SetReadDeadline(time.Now().Add(patience)))
	for i := range n {
		if _, _, err := client.ReadFrom(make([]byte, 2000)); err != nil {
			t.Fatalf("%d of %d arrived: %v", i, n, err)
		}
	}
}

func TestStoppingSendsOnWhatIsQueued(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			h := newHome(t)
			h.start("[download]\nrate = '8kbit'\nscheduler = 'fifo'") // a packet a second
			client, send := h.udpPair()
			for range 200 {
				send(make([]byte, 1000))
			}
			if s := h.status(); s.Download.BacklogBytes == 0 {
				t.Fatal("nothing is queued")
			}
			if h.gateway.Signal(signal); h.gateway.Wait() != 0 || h.leftovers() != "" {
				t.Errorf("exit code %d, and left:\n%s", h.gateway.Wait(), h.leftovers())
			}
			wantDatagrams(t, client, 200)
		})
	}
}
