package sched

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

func TestUploadsOnASlowLineAreToldToSlowDownAsSoonAsWithFQ(t *testing.T) {
	drops := func(kind Kind) (n int) {
		l := newLink(config(kind), 256*shaper.Kbit)
		uploads := l.add(40, source{window: 10, tcp: true})
		l.run(30 * time.Second)
		for _, s := range uploads {
			n += s.drops
		}
		return n
	}
	if ours, fq := drops(Confucius), drops(FQ); fq == 0 || ours < fq*9/10 {
		t.Errorf("%d drops, and %d with fq", ours, fq)
	}
}
