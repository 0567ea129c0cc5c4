// Package homes judges the gateway on homes that nobody picked. Each is drawn from a seed, run with and without
// the gateway, and held to a few rules that need no expected figure.
//
//	home.go        what is drawn, and from what
//	activities.go  what people do, and live.go their calls and games
//	run.go         one run of a home, in virtual time or on kernel.go's network
//	rules.go       the rules
//	survey.go      many homes, and the report
package homes

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/shaper"
)

// Seed names a home.
type Seed uint64

// Home is a line, the devices behind it and what they do.
type Home struct {
	Seed       Seed
	line       testbed.Spec // with the right rates, and no system yet
	faster     float64      // the line's rate in the second half over that in the first; the right rates fit both
	lasts      time.Duration
	activities []activity
	transfers  [2]bool // some activity is one, in that direction
}

// dice draws from a seed.
type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool { return d.Float64() < p }

func (d dice) between(least, most float64) float64 { return least + d.Float64()*(most-least) }

// scale makes each tenfold step equally likely.
func scale[T ~int | ~int64 | ~float64](d dice, least, most T) T {
	return T(math.Exp(d.between(math.Log(float64(least)), math.Log(float64(most)))))
}

const (
	slowest, fastest = 250 * shaper.Kbit, shaper.Gbit
	fullPacket       = shaper.Bytes(1500)
)

// Draw returns a seed's home.
func Draw(seed Seed) *Home {
	d := dice{rand.New(rand.NewPCG(uint64(seed), 0x686f6d65))}
	h := &Home{Seed: seed, faster: 1}
	h.drawLine(d)
	for range scale(d, 1, 31) {
		c := testbed.Client{NoTimestamps: d.chance(0.35)}
		if d.chance(0.3) {
			c.WiFi = scale(d, 20*shaper.Mbit, 600*shaper.Mbit)
		}
		h.line.Clients = append(h.line.Clients, c)
	}
	h.line.VPN = d.chance(0.2)
	h.lasts = 12*time.Second + 20*h.line.RTT
	h.drawActivities(d)
	h.drawWiFi(d)
	return h
}

// drawWiFi gives the access point and its stations their habits. One station in three has a weak signal.
func (h *Home) drawWiFi(d dice) {
	point := &h.line.AccessPoint
	*point = testbed.AccessPoint{Packets: scale(d, 128, 2500), Shared: d.chance(0.3), FQCoDel: d.chance(0.2), AnswersARP: d.chance(0.1)}
	if d.chance(0.1) {
		point.Delay = scale(d, 2*time.Millisecond, 30*time.Millisecond)
	}
	for i := range h.line.Clients {
		if c := &h.line.Clients[i]; c.WiFi != 0 {
			c.Sleeps, c.Scans, c.StretchesACKs = d.chance(0.2), d.chance(0.1), c.NoTimestamps && d.chance(0.5)
			if d.chance(1.0 / 3) {
				c.WiFi = scale(d, 10*shaper.Mbit, 40*shaper.Mbit)
			}
		}
	}
}

func (h *Home) drawLine(d dice) {
	l := &h.line
	*l = testbed.Spec{Seed: uint64(h.Seed), Routers: testbed.Answering, RTT: scale(d, 5*time.Millisecond, 600*time.Millisecond).Round(time.Millisecond)}
	for i := 1; i < len(l.Farther); i++ {
		l.Farther[i] = scale(d, time.Millisecond, 60*time.Millisecond)
	}
	l.Down.ISP = scale(d, slowest, fastest)
	l.Up.ISP = scale(d, max(l.Down.ISP/100, slowest), l.Down.ISP)
	headroom, queue, policed := d.between(1.05, 1.2), scale(d, 150*time.Millisecond, time.Second), false
	switch kind := d.Float64(); {
	case kind < 0.25:
		queue = scale(d, 10*time.Millisecond, 40*time.Millisecond)
	case kind < 0.4:
		queue, policed = scale(d, 20*time.Millisecond, 200*time.Millisecond), true
	}
	var flaws testbed.Flaws
	if d.chance(0.25) {
		flaws.Jitter = scale(d, time.Millisecond, 20*time.Millisecond)
	}
	if d.chance(0.2) {
		flaws.Loss = scale(d, 0.0001, 0.005)
	}
	if d.chance(0.1) {
		flaws.Reorder = d.between(0, 0.02)
	}
	for _, side := range []*testbed.Side{&l.Down, &l.Up} {
		side.Rate, side.ISPQueue, side.Flaws = side.ISP.Times(1/headroom), max(side.ISP.BytesIn(queue), 10*fullPacket), flaws
		if policed {
			side.Bucket = side.ISPQueue
		}
	}
	if d.chance(0.1) {
		l.Up.ACKLoss = d.between(0, 0.1)
	}
	if d.chance(0.15) {
		h.faster = scale(d, 0.5, 2)
		l.Down.ISP, l.Up.ISP = l.Down.ISP.Times(max(1/h.faster, 1)), l.Up.ISP.Times(max(1/h.faster, 1))
	}
}

// again returns the same home on another day: with other luck on the line, and each activity begun a moment later.
func (h *Home) again(day int) *Home {
	if day == 0 {
		return h
	}
	other, d := *h, dice{rand.New(rand.NewPCG(uint64(h.Seed), uint64(day)))}
	other.line.Seed, other.activities = d.Uint64(), slices.Clone(h.activities)
	for i := range other.activities {
		other.activities[i].from += time.Duration(d.between(0, float64(300*time.Millisecond)))
	}
	return &other
}

// String describes the home in a few lines.
func (h *Home) String() string {
	l := &h.line
	queue := fmt.Sprint(l.Down.ISP.TimeFor(l.Down.ISPQueue).Round(time.Millisecond), " of queue")
	if l.Down.Bucket > 0 {
		queue = "a policer"
	}
	facts := []string{fmt.Sprintf("%v down and %v up, of %v and %v", l.Down.Rate, l.Up.Rate, l.Down.ISP, l.Up.ISP), l.RTT.String(), queue}
	note := func(so bool, format string, value float64) {
		if so {
			facts = append(facts, fmt.Sprintf(format, value))
		}
	}
	note(l.Down.Jitter > 0, "jitter of %.0f ms", l.Down.Jitter.Seconds()*1000)
	note(l.Down.Loss > 0, "%.2f%% lost", 100*l.Down.Loss)
	note(l.Up.ACKLoss > 0, "%.1f%% of ACKs lost", 100*l.Up.ACKLoss)
	note(l.Down.Reorder > 0, "%.1f%% reordered", 100*l.Down.Reorder)
	note(h.faster != 1, "then %.2f times as fast", h.faster)
	text := fmt.Sprintf("Home %d: %s\n", h.Seed, strings.Join(facts, ", "))
	for _, a := range h.activities {
		text += fmt.Sprintf("  %s: %s\n", h.who(a.route), a.about)
	}
	return text
}

func (h *Home) who(r testbed.Route) string {
	text := fmt.Sprint("device ", r.Device+1)
	if c := h.line.Client(r.Device); c.WiFi != 0 {
		text += fmt.Sprintf(" on Wi-Fi of %v (%s)", c.WiFi, strings.Join(habits(c, h.line.AccessPoint), ", "))
	}
	if h.inVPN(r) {
		text += " in a VPN"
	}
	return text
}

func habits(c testbed.Client, point testbed.AccessPoint) []string {
	facts := []string{fmt.Sprint(point.Packets, " packets")}
	if point.FQCoDel {
		facts[0] = "fq_codel"
	}
	note := func(so bool, fact string) {
		if so {
			facts = append(facts, fact)
		}
	}
	note(point.Shared, "shared")
	note(point.AnswersARP, "ARP by proxy")
	note(point.Delay > 0, fmt.Sprint("a mesh of ", point.Delay.Round(time.Millisecond)))
	note(c.Sleeps, "sleeps")
	note(c.Scans, "scans")
	note(c.StretchesACKs, "stretches ACKs")
	return facts
}

// onAir is what a route's Wi-Fi adds to its round trip when idle.
func (h *Home) onAir(r testbed.Route) time.Duration {
	if h.line.Client(r.Device).WiFi == 0 {
		return 0
	}
	return h.line.AccessPoint.Delay
}

func (h *Home) inVPN(r testbed.Route) bool { return h.line.VPN && r.Device == 0 && r.Server >= 0 }

// trip is a route's round trip when idle.
func (h *Home) trip(r testbed.Route) time.Duration { return h.line.RTT + h.line.Farther[r.Server] }
