package shaper

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestWireSizeOfPresets(t *testing.T) {
	for _, c := range []struct {
		presets  string
		ip, wire Bytes
	}{
		{"", 1500, 1500},
		{"docsis", 1500, 1518},
		{"docsis", 40, 64},
		{"ethernet", 40, 84},
		{"ethernet ether-vlan ether-vlan", 1500, 1546},
		{"pppoe-ptm", 1492, 1546},
		{"pppoa-vcmux", 38, 53},
		{"pppoa-vcmux", 39, 106},
		{"ethernet conservative", 1500, 33 * 53},
		{"pppoe-llcsnap raw noatm", 100, 114},
	} {
		var l Link
		for name := range strings.FieldsSeq(c.presets) {
			l, _ = l.With(name)
		}
		if got := l.WireSize(c.ip); got != c.wire {
			t.Errorf("%q: %d bytes cost %d, want %d", c.presets, c.ip, got, c.wire)
		}
	}
}

func TestClockHoldsTheRateForEveryFraming(t *testing.T) {
	for _, name := range Presets() {
		link, _ := Link{}.With(name)
		for _, rate := range []Rate{64 * Kbit, 999_983, 95 * Mbit, 10 * Gbit} {
			var c Clock
			c.SetRate(rate)
			var sent Bytes
			for i := range Bytes(5000) {
				wire := link.WireSize(40 + i*37%1461)
				c.Charge(wire, c.Next().Add(20*time.Microsecond)) // every wake-up is a little late
				sent += wire
			}
			if got := RateOf(sent, c.Next().Sub(0)); math.Abs(float64(got)/float64(rate)-1) > 0.001 {
				t.Errorf("%s at %v: sent %v", name, rate, got)
			}
		}
	}
}

func TestCreditIsBounded(t *testing.T) {
	burst := func(resume bool) (packets int) {
		var c Clock
		c.SetRate(12 * Mbit) // a packet a millisecond
		now := Instant(time.Minute)
		if resume {
			c.Resume(now)
		}
		for ; c.Next() < now; packets++ {
			c.Charge(1501, now)
		}
		return packets
	}
	if got := burst(true); got != 0 {
		t.Errorf("an idle line earned %d packets", got)
	}
	if got := burst(false); got != 4 {
		t.Errorf("a stall was repaid with %d packets, want 4", got)
	}
}
