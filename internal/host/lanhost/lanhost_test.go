package lanhost

import (
	"net/netip"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
)

func TestWithoutConntrackAFlowBelongsToItsOwnAddress(t *testing.T) {
	// conntrack refuses a thread without capabilities. It stays locked, so it ends with the test.
	runtime.LockOSThread()
	var none [2]unix.CapUserData
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]); err != nil {
		t.Fatal(err)
	}
	var r Resolver
	defer r.close()
	wan := netip.MustParseAddr("203.0.113.2")
	key := classify.Key{Src: netip.MustParseAddr("198.51.100.1").As16(), Dst: wan.As16(), SrcPort: 443, DstPort: 5000, Protocol: classify.TCP}
	if answer := r.resolve(track.Query{Key: key, NAT: true}); answer.Host.Addr != wan || !r.complained || Check() == nil {
		t.Errorf("answered %v, warned: %v, check: %v", answer.Host.Addr, r.complained, Check())
	}
}
