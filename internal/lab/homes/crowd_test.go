package homes

import (
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// polling opens connections over two seconds, each of which asks again a second or two after every answer.
func polling(connections int, answer shaper.Bytes) func(*doing) {
	return func(o *doing) {
		for i := range connections {
			o.After(2*time.Second*time.Duration(i)/time.Duration(connections), func() {
				f, pause := o.fetcher(traffic.TCP, 200), time.Second+time.Duration(i%1000)*time.Millisecond
				var ask func()
				ask = func() {
					f.fetch(answer, func() {
						o.carried(down, answer)
						o.After(pause, ask)
					})
				}
				ask()
			})
		}
	}
}

func TestACrowdThatAsksForTooMuchIsKeptOutOfTheISPsQueue(t *testing.T) {
	t.Parallel()
	crowd := polling(3000, 4000)
	h := picked([2]shaper.Rate{60 * shaper.Mbit, 60 * shaper.Mbit}, 20*time.Millisecond, crowd, crowd)
	ours, bare := runOf(t, h, "confucius"), runOf(t, h, testbed.None)
	if waited := ours.outcomes[0].waited(nearlyAll, 2*loadFrom, h.lasts); waited > 20*time.Millisecond {
		t.Errorf("a game waits %v", waited)
	}
	if got, most := ours.transferred[down], bare.transferred[down]; got < most*85/100 {
		t.Errorf("the crowd gets %v, and %v with no shaper", got, most)
	}
}
