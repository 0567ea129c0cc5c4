// Package virtual runs a home's traffic in virtual time: modelled hosts at both ends of a testbed.Model, which has the gateway's own engine.
// A run takes a fraction of its time, and the same run gives the same result.
//
//	network.go   the clock, and the way between the hosts
//	packets.go   what the gateway sees of each packet
//	stream.go    TCP, TLS and QUIC, from sender.go, receiver.go and cubic.go
package virtual

import (
	"container/heap"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// start is the clock's first reading.
const start = shaper.Instant(time.Hour)

// Network is a home and its line. It is not safe for concurrent use.
type Network struct {
	spec   testbed.Spec
	model  *testbed.Model
	now    shaper.Instant
	timers timers
	set    uint64 // timers, so far
	post   post
}

// New makes a network in which nothing is being sent.
func New(spec testbed.Spec) (n *Network, err error) {
	n = &Network{spec: spec, now: start, post: newPost()}
	if n.model, err = testbed.NewModel(spec, n.post.deliver, n.post.deliver); err != nil {
		return nil, err
	}
	var tick func()
	tick = func() {
		n.model.Tick(n.now)
		n.After(meter.Tick, tick)
	}
	tick()
	return n, nil
}

// Now returns the time since the start.
func (n *Network) Now() time.Duration { return n.now.Sub(start) }

// After calls f later.
func (n *Network) After(d time.Duration, f func()) {
	n.set++
	heap.Push(&n.timers, timer{n.now.Add(max(d, 0)), n.set, f})
}

// Run calls begin, and lets time pass until something calls stop.
func (n *Network) Run(begin func(stop func())) error {
	stopped := false
	begin(func() { stopped = true })
	for !stopped {
		for n.timers[0].at <= n.now {
			heap.Pop(&n.timers).(timer).call()
		}
		due := n.model.Turn(n.now)
		n.now = max(n.now, min(due, n.timers[0].at))
	}
	n.post.close()
	return nil
}

// SetISP changes the line's rates.
func (n *Network) SetISP(down, up shaper.Rate) { n.model.SetISP(down, up) }

// SetWiFi changes a device's Wi-Fi.
func (n *Network) SetWiFi(device int, rate shaper.Rate) { n.model.SetWiFi(device, rate) }

// Verdict returns what the gateway says of itself.
func (n *Network) Verdict() status.Verdict { return n.model.Status(n.now).Verdict }

// Datagrams opens a flow over UDP, and returns the way to send on it.
func (n *Network) Datagrams(r testbed.Route, first byte, heard func(track.Direction, testbed.Datagram)) func(track.Direction, testbed.Datagram) {
	return func(d track.Direction, g testbed.Datagram) {
		packet := n.udp(r, d, g.Size)
		g.Write(packet[udpHeaders:], first)
		n.send(r, d, packet, &note{heard: heard, way: d, datagram: g})
	}
}

type timer struct {
	at    shaper.Instant
	order uint64
	call  func()
}

type timers []timer

func (t timers) Len() int      { return len(t) }
func (t timers) Swap(i, j int) { t[i], t[j] = t[j], t[i] }
func (t timers) Less(i, j int) bool {
	return t[i].at < t[j].at || t[i].at == t[j].at && t[i].order < t[j].order
}
func (t *timers) Push(x any) { *t = append(*t, x.(timer)) }
func (t *timers) Pop() any {
	last := (*t)[len(*t)-1]
	*t = (*t)[:len(*t)-1]
	return last
}

// alarm is a timer that is cheap to put off.
type alarm struct {
	network   *Network
	ring      func()
	due, wake shaper.Instant // 0 for none
}

func (a *alarm) set(at shaper.Instant) {
	a.due = at
	if at == 0 || a.wake != 0 && a.wake <= at {
		return
	}
	a.wake = at
	a.network.After(at.Sub(a.network.now), func() {
		if a.wake != at {
			return
		}
		a.wake = 0
		if a.due == 0 || a.due > a.network.now {
			a.set(a.due)
			return
		}
		a.due = 0
		a.ring()
	})
}
