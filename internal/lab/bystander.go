package lab

import (
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

const (
	bystanderEvery = 15 * time.Millisecond

	// bystanderDevice is one that no scenario uses for anything else.
	bystanderDevice = testbed.Hosts - 1
)

// bystander is another device, which sends a small packet now and then through every trial.
type bystander struct {
	probe
	began time.Time
	loads []span // when the scenario had the line under load; the whole trial if it names none
}

type span struct{ from, to time.Time }

func (t *trial) startBystander() {
	t.bystander.probe = t.probeEvery(t.path(bystanderDevice, 0), bystanderEvery, 20*bystanderEvery+t.RTT)
	t.bystander.began = time.Now()
}

// loadedSince notes that the line has been under load from then until now.
func (t *trial) loadedSince(from time.Time) {
	t.bystander.loads = append(t.bystander.loads, span{from, time.Now()})
}

// recordBystander gives the p99 of the delay added in the worst of the loads.
func (t *trial) recordBystander() {
	b := &t.bystander
	var worst time.Duration
	for _, load := range orElse(b.loads, []span{{b.began, time.Now()}}) {
		worst = max(worst, traffic.Quantile(b.Between(load.from, load.to), 0.99)-b.idle)
	}
	t.recordTime("bystander_p99", worst)
}
