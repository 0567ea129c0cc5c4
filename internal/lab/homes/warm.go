package homes

import (
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/track"
)

// warmed is a network whose line has been full once in each direction before its clock starts, as by a speed test. Auto is judged from then on.
type warmed struct {
	network
	home  *Home
	began time.Duration
}

func (w *warmed) Now() time.Duration { return w.network.Now() - w.began }

// tester is a wired device that the home does not use.
func (h *Home) tester() int { return len(h.line.Clients) }

func (w *warmed) Run(begin func(stop func())) error {
	lasts, pause := 5*time.Second+15*w.home.line.RTT, 3*time.Second
	return w.network.Run(func(stop func()) {
		for i, way := range track.Directions {
			w.After(time.Duration(i)*(lasts+pause), func() { w.fill(way, lasts) })
		}
		// The peers are not warmed, and Wi-Fi must pause at the same moments for all.
		w.After((2*(lasts+pause) + testbed.HabitsRepeat).Truncate(testbed.HabitsRepeat), func() {
			w.began = w.network.Now()
			begin(stop)
		})
	})
}

func (w *warmed) fill(way track.Direction, lasts time.Duration) {
	const connections = 4
	o := &doing{network: w.network, run: &run{home: w.home}, route: testbed.Route{Device: w.home.tester(), Server: 1, Port: 5000 + connections*uint16(way)}}
	for _, stream := range o.transfer(way, traffic.TCP, connections) {
		w.After(lasts, stream.Close)
	}
}
