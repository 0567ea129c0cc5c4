package engine

import (
	"net/netip"
	"testing"
	"time"

	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

func TestTheDownloadLeavesRoomForMulticast(t *testing.T) {
	const fixed, auto = "[download]\nrate = '10Mbit'", "[download]\nmax_rate = '10Mbit'"
	for _, c := range []struct {
		text            string
		multicast, left shaper.Rate
	}{{fixed, 4 * shaper.Mbit, 6 * shaper.Mbit}, {fixed, 50 * shaper.Mbit, 2500 * shaper.Kbit}, {auto, 4 * shaper.Mbit, 6 * shaper.Mbit}} {
		r := newRig(t, c.text, Download)
		r.CountMulticast(0, r.now.Add(-time.Second))
		r.CountMulticast(c.multicast.BytesIn(time.Second), r.now)
		if got := r.sides[Download].clock.Rate(); got != c.left || r.status().RateBPS != 10e6 || r.status().MulticastBPS != int64(c.multicast) {
			t.Errorf("%q beside %v: %v is left; %+v", c.text, c.multicast, got, r.status())
		}
		// A new detour counts from 0 again.
		if r.CountMulticast(0, r.now.Add(time.Second)); r.sides[Download].clock.Rate() != 10*shaper.Mbit {
			t.Errorf("%q: it is not given back", c.text)
		}
	}
}

func TestLocalIsSuggestedForPrivateTrafficThatIsHeld(t *testing.T) {
	for _, c := range []struct {
		far, config string
		every       int // ms between packets; the line takes 1.2
		want        bool
	}{{"10.0.0.9", "", 1, true}, {"10.0.0.9", "", 2, false}, {"198.51.100.1", "", 1, false}, {"10.0.0.9", "local = '172.16.0.0/12'\n", 1, false}} {
		h := &home{Engine: New(config(t, c.config+tenMbit), Options{})}
		packet := testkit.Between(c.far+":445", "192.168.1.2:5000").Sized(1500)
		h.send(Download, c.every, func(int) []byte { return packet })
		if h.run(2); h.LocalHeld(h.now()) != nil {
			t.Errorf("%+v: it comes at once", c)
		}
		if h.run(5); (h.LocalHeld(h.now()) != nil) != c.want || h.LocalHeld(h.now().Add(hintFor)) != nil {
			t.Errorf("%+v: the hint is %v", c, h.LocalHeld(h.now()))
		}
	}
}

func TestOnlyAutoLeavesTheWANsSubnetsAlone(t *testing.T) {
	r, subnets := newRig(t, "local = '10.1.2.3'\n[upload]\nrate = '1Mbit'", Download), []netip.Prefix{netip.MustParsePrefix("192.168.1.0/24")}
	if down, up := r.Local(Download, subnets), r.Local(Upload, subnets); len(down) != 2 || len(up) != 1 {
		t.Errorf("the download leaves %v, and the upload %v", down, up)
	}
}
