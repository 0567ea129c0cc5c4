package engine

import (
	"fmt"
	"testing"

	"confucius-gw/internal/policy"
	"confucius-gw/internal/spelling"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// treats says how the laptop's packets leave: each direction's tin, weight and limit.
func (n *natted) treats() string {
	n.talk(50 * ms)
	last := n.talk(50 * ms)
	show := func(p *sched.Packet) string {
		if p.Data == nil {
			return "nothing"
		}
		return fmt.Sprint(n.down.TinOf(p), " ", p.Weight, " ", p.Limit)
	}
	return show(&last[Download]) + ", " + show(&last[Upload])
}

func TestOrdersReachADeviceHoweverItIsNamed(t *testing.T) {
	const paused, usual = "nothing, nothing", "besteffort 1 unlimited, besteffort 1 unlimited"
	leases := map[spelling.Key][]string{"laptop": {"192.168.1.7"}, "moved": {"192.168.1.99", "02:01:00:00:00:00"}, "other": {"192.168.1.8"}}
	for _, config := range []string{"", "[[device]]\nname = 'Laptop'", "[[device]]\nname = 'laptop'\naddress = '192.168.1.0/24'"} {
		n := newNatted(t, config)
		n.mac = [6]byte{2, 1}
		for _, word := range []string{"LAPTOP", "other", "192.168.1.7", "192.168.1.8", "02-01-00-00-00-00", "nobody", "moved"} {
			want := map[bool]string{true: usual, false: paused}[word == "other" || word == "192.168.1.8" || word == "nobody"]
			n.down.Keep(policy.Household{Leases: leases, Orders: []policy.Order{{Key: "k", Devices: []string{word}, Pause: true}}}, n.down.now)
			if got := n.treats(); got != want {
				t.Errorf("with %q, a pause of %s leaves %s", config, word, got)
			}
		}
	}
}

func TestTheGatewayItselfIsNeverPaused(t *testing.T) {
	n := newNatted(t, "[[device]]\nname = 'all'\naddress = '0.0.0.0/0'")
	n.known = false
	n.down.Keep(policy.Household{Orders: []policy.Order{{Key: "k", Devices: []string{"all"}, Pause: true}}}, n.down.now)
	if n.talk(500 * ms); n.treats() == "nothing, nothing" {
		t.Error("it is")
	}
}

func TestHowOrdersTinsAndRulesCombine(t *testing.T) {
	const nas = "[[device]]\nname = 'nas'\naddress = '192.168.1.7'\nweight = 2\nupload = '1Mbit'\ntin = 'bulk'\n"
	two, lifted := new(2*shaper.Mbit), new(shaper.Unlimited)
	night, day := policy.Order{Caps: [2]*shaper.Rate{nil, lifted}}, policy.Order{Caps: [2]*shaper.Rate{two, two}, Weight: 3}
	for _, c := range []struct {
		config string
		orders []policy.Order
		want   string
	}{
		{nas, nil, "bulk 2 unlimited, bulk 2 1Mbit"},
		{nas, []policy.Order{night, day}, "bulk 3 2Mbit, bulk 3 unlimited"},
		{nas, []policy.Order{day, {Pause: true}}, "nothing, nothing"},
		{nas, []policy.Order{{Alone: true}, {Pause: true}}, "bulk 2 unlimited, bulk 2 1Mbit"},
		{nas, []policy.Order{{Alone: true, Limit: 5 * shaper.Mbit}, night}, "bulk 2 5Mbit, bulk 2 1Mbit"},
		{nas, []policy.Order{{Alone: true, Boost: true}}, "besteffort 32 unlimited, besteffort 32 unlimited"},
		{nas + "[[rule]]\ndevice = 'NAS'\nports = 443\ntin = 'video'", nil, "video 2 unlimited, video 2 1Mbit"},
		{nas + "[[rule]]\ndevice = '192.168.1.8'\ntin = 'video'", nil, "bulk 2 unlimited, bulk 2 1Mbit"},
		{nas + "[[rule]]\nports = 443\ntin = 'voice'", nil, "besteffort 2 unlimited, voice 2 1Mbit"}, // as without the device's tin
	} {
		n := newNatted(t, c.config)
		for i := range c.orders {
			c.orders[i].Devices = []string{"nas"}
		}
		n.down.Keep(policy.Household{Orders: c.orders}, n.down.now)
		if got := n.treats(); got != c.want {
			t.Errorf("%q with %+v gives %s", c.config, c.orders, got)
		}
	}
}

func TestAddedTinsDoNotMakeTheDownloadTrustDSCP(t *testing.T) {
	r, marked, tin := newRig(t, "[[device]]\nname = 'nas'\ntin = 'bulk'", Download), to(1, 1), ""
	marked.TOS = 46 << 2
	r.sent = func(p *sched.Packet) { tin = r.TinOf(p) }
	r.offer(marked.Sized(100))
	if r.run(ms); tin != "besteffort" {
		t.Errorf("it is in %q", tin)
	}
}
