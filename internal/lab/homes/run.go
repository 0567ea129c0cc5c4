package homes

import (
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// patience is how many times a home's length its pages and requests get to finish.
const patience = 5

// network is where a home runs. It makes one call at a time.
type network interface {
	Run(begin func(stop func())) error
	Now() time.Duration
	After(time.Duration, func())
	Connect(testbed.Route, traffic.Protocol, func(track.Direction, shaper.Bytes)) testbed.Stream
	Datagrams(r testbed.Route, first byte, heard func(track.Direction, testbed.Datagram)) func(track.Direction, testbed.Datagram)
	SetISP(down, up shaper.Rate)
	SetWiFi(device int, rate shaper.Rate)
	Verdict() status.Verdict
}

// run is a home with one system in the gateway's place.
type run struct {
	home        *Home
	outcomes    []outcome // of each activity
	transferred [2]shaper.Bytes
	verdicts    []status.Verdict // at the end of each second
	unfinished  int
}

// outcome is how an activity went.
type outcome struct {
	took  time.Duration // all its pages, requests or chunks together
	jobs  int
	open  int       // of those, how many are under way
	waits [2][]wait // of a call's or a game's packets
}

// doing is an activity under way.
type doing struct {
	network
	*run
	*outcome
	route testbed.Route
	ports uint16
}

func (h *Home) runOn(n network) (*run, error) {
	r := &run{home: h, outcomes: make([]outcome, len(h.activities))}
	return r, n.Run(func(stop func()) {
		for i, a := range h.activities {
			n.After(a.from, func() { a.begin(&doing{network: n, run: r, outcome: &r.outcomes[i], route: a.route}) })
		}
		n.After(h.lasts/2, func() { n.SetISP(h.line.Down.ISP.Times(h.faster), h.line.Up.ISP.Times(h.faster)) })
		var second func()
		second = func() {
			r.verdicts = append(r.verdicts, n.Verdict())
			if n.Now() < h.lasts+lostWaits || r.unfinished > 0 && n.Now() < patience*h.lasts {
				n.After(time.Second-n.Now()%time.Second, second)
				return
			}
			for i := range r.outcomes {
				r.outcomes[i].took += time.Duration(r.outcomes[i].open) * n.Now()
			}
			stop()
		}
		n.After(time.Second, second)
	})
}

func (o *doing) nextRoute() testbed.Route {
	r := o.route
	r.Port += o.ports % portsEach
	o.ports++
	return r
}

// every calls f now, and then at each interval.
func (o *doing) every(interval time.Duration, f func()) {
	var tick func()
	next := o.Now()
	tick = func() {
		f()
		next += interval
		o.After(next-o.Now(), tick)
	}
	tick()
}

// timed starts a job after a while, and counts its time.
func (o *doing) timed(after time.Duration, job func(done func())) {
	o.jobs++
	o.unfinished++
	o.After(after, func() {
		o.took -= o.Now()
		o.open++
		job(func() {
			o.took += o.Now()
			o.open--
			o.unfinished--
		})
	})
}

// carried counts a transfer's bytes.
func (o *doing) carried(d track.Direction, n shaper.Bytes) {
	if o.Now() < o.home.lasts {
		o.transferred[d] += n
	}
}
