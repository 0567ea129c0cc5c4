package integration

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const weakWiFi = 4 * shaper.Mbit

func onWeakWiFi(t *testing.T) *home {
	return newHomeOf(t, testbed.Spec{Clients: []testbed.Client{{WiFi: weakWiFi}}}, false)
}

// wantFollowed runs a transfer until status says that Wi-Fi limits it, and packets wait in the gateway for that.
func (h *home) wantFollowed(open func(context.Context) (*traffic.Meter, error)) {
	h.t.Helper()
	ctx, cancel := context.WithCancel(h.t.Context())
	defer cancel()
	_, err := open(ctx)
	must(h.t, err)
	time.Sleep(2 * time.Second) // for status to be of this transfer
	eventually(h.t, func() error {
		s := h.status()
		if !slices.ContainsFunc(s.Devices, func(d status.Device) bool {
			return d.WiFi.Limits && d.WiFi.RateBPS < int64(weakWiFi.Times(1.2)) && d.Download.DelayMS > 5
		}) {
			return fmt.Errorf("no device's Wi-Fi is followed: %+v", s.Devices)
		}
		return nil
	})
}

func TestWiFiIsFollowed(t *testing.T) {
	for name, c := range map[string]struct {
		rate    string
		bridged bool
		path    func(*testbed.Network, int, int) traffic.Path
	}{
		"router, IPv4, fixed":     {"50Mbit", false, (*testbed.Network).Path},
		"router, IPv6, auto":      {"auto", false, (*testbed.Network).Path6},
		"bridge, IPv4, unlimited": {"unlimited", true, (*testbed.Network).Path},
		"bridge, IPv6, fixed":     {"50Mbit", true, (*testbed.Network).Path6},
	} {
		t.Run(name, func(t *testing.T) {
			h := onWeakWiFi(t)
			if c.bridged {
				h.sh(h.Gateway, "nft flush ruleset")
				h.becomeBridge()
			}
			h.start(fmt.Sprintf("[download]\nrate = '%s'\n[upload]\nrate = 'unlimited'\n", c.rate))
			path := c.path(h.Network, 0, 0)
			h.wantFollowed(path.QUICTransfer)
			h.wantFollowed(path.Download)
		})
	}
}

func TestWithoutRawSocketsWiFiIsFollowedForTCP(t *testing.T) {
	h := onWeakWiFi(t)
	h.write(shaped)
	h.startAs("exec setpriv --bounding-set -net_raw $GW -c $CONFIG -i wan", "msg=shaping")
	h.wantFollowed(h.Path(0, 0).Download)
	wantText(t, h.sh(h.Gateway, "$GW doctor -i wan"), "warn  wifi-tcp-only", "CAP_NET_RAW")
	_, err := transfer(h.Path(0, 0).QUICTransfer)
	must(t, err)
}

func TestNoDeviceIsAskedUnlessWiFiIsFollowed(t *testing.T) {
	h := onWeakWiFi(t)
	h.sh(h.Clients[0], `nft -f - <<'END'
table arp seen { chain in { type filter hook input priority 0; arp operation request counter; }; }
END`)
	asked := func() (n int) {
		_, err := fmt.Sscan(h.sh(h.Clients[0], `nft list table arp seen | sed -n 's/.*counter packets \([0-9]*\).*/\1/p'`), &n)
		must(t, err)
		return n
	}
	h.start("[download]\nrate = '8Mbit'\nfollow_wifi = false\n")
	for range 4 {
		_, err := transfer(h.Path(0, 0).QUICTransfer)
		must(t, err)
	}
	if n := asked(); n > 4 { // the kernel has its own
		t.Errorf("the device was asked %d times", n)
	}
	h.reload("[download]\nrate = '8Mbit'\n", "msg=reloaded")
	h.wantFollowed(h.Path(0, 0).QUICTransfer)
	if n := asked(); n < 20 {
		t.Errorf("the device was asked only %d times", n)
	}
}

func TestTheDashboardNamesTheWiFi(t *testing.T) {
	need(t, "chromium")
	h := onWeakWiFi(t)
	h.start(shaped + "[monitor]\nlisten = '127.0.0.1:9876'\n[[device]]\nname = 'The laptop'\naddress = '192.168.77.10'\n")
	_, err := h.Path(0, 0).Game(t.Context(), 600*shaper.Kbit)
	must(t, err)
	_, err = h.Path(0, 1).Download(t.Context())
	must(t, err)
	b := h.browse("http://127.0.0.1:9876/")
	b.resize(360, 900, "light")
	b.shows("#verdict", "The laptop's Wi-Fi is the limit, at ", "on Wi-Fi")
	b.shows("#calls", "waits most on its Wi-Fi", "Wi-Fi of ")
	b.await(nothingCutOff)
}
