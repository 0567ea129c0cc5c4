package lanhost

import (
	"errors"
	"net/netip"
	"os/exec"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"confucius-gw/classify"
	"confucius-gw/internal/testkit"
)

func TestConntrackNamesTheHostBehindNATAndLeavesNoGarbage(t *testing.T) {
	runtime.LockOSThread() // for good, so the namespace ends with the test
	if _, err := exec.LookPath("conntrack"); err != nil || unix.Unshare(unix.CLONE_NEWNET) != nil {
		testkit.Lacks(t, "root, conntrack, nft and ping")
	}
	if errors.Is(Check(), unix.EPROTONOSUPPORT) {
		testkit.Lacks(t, "netfilter's netlink, which qemu-user does not pass on")
	}
	sh := func(script string) {
		if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", script, err, out)
		}
	}
	sh(`ip link set lo up
		for addr in 192.168.1.5 198.51.100.1 203.0.113.2 fd00::5 2001:db8::1 2001:db8:1::2; do ip addr add $addr dev lo; done
		nft 'table inet nat { chain out { type nat hook postrouting priority 100; ip saddr 192.168.1.5 snat to 203.0.113.2; ip6 saddr fd00::5 snat to 2001:db8:1::2; }; }'`)
	var c conntrack
	defer c.close()
	for _, f := range []struct {
		protocol         classify.Protocol
		far, wan, inside string
		begin            string
	}{
		{classify.TCP, "198.51.100.1:443", "203.0.113.2:6000", "192.168.1.5:5000",
			"conntrack -I -t 100 -p tcp --state ESTABLISHED -s 192.168.1.5 -d 198.51.100.1 --sport 5000 --dport 443 --src-nat 203.0.113.2:6000"},
		{classify.UDP, "198.51.100.1:7000", "203.0.113.2:27015", "192.168.1.6:27016", // a port forward
			"conntrack -I -t 100 -p udp -s 198.51.100.1 -d 203.0.113.2 --sport 7000 --dport 27015 -r 192.168.1.6 -q 198.51.100.1 --reply-port-src 27016 --reply-port-dst 7000"},
		{classify.UDP, "[2001:db8::1]:443", "[2001:db8:1::2]:6000", "[fd00::5]:5000",
			"conntrack -I -t 100 -p udp -s fd00::5 -d 2001:db8::1 --sport 5000 --dport 443 -r 2001:db8::1 -q 2001:db8:1::2 --reply-port-src 443 --reply-port-dst 6000"},
		{classify.ICMP, "198.51.100.1:0", "203.0.113.2:77", "192.168.1.5:77", "ping -nc1 -e 77 -I 192.168.1.5 198.51.100.1"},
		{classify.ICMPv6, "[2001:db8::1]:0", "[2001:db8:1::2]:78", "[fd00::5]:78", "ping -nc1 -e 78 -I fd00::5 2001:db8::1"},
	} {
		far, wan := netip.MustParseAddrPort(f.far), netip.MustParseAddrPort(f.wan)
		key := classify.Key{Protocol: f.protocol, Src: far.Addr().As16(), Dst: wan.Addr().As16(), SrcPort: far.Port(), DstPort: wan.Port()}
		if _, err := c.behindNAT(&key); !errors.Is(err, unix.ENOENT) {
			t.Errorf("%s, before there is an entry: %v", f.inside, err)
		}
		sh(f.begin)
		if got, err := c.behindNAT(&key); err != nil || got.String() != f.inside {
			t.Errorf("%s is taken for %v: %v", f.inside, got, err)
		}
		if n := testing.AllocsPerRun(100, func() { _, _ = c.behindNAT(&key) }); n != 0 {
			t.Errorf("%s: %v allocations", f.inside, n)
		}
	}
}
