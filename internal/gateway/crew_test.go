package gateway

import (
	"math"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

func TestASecondThreadComesWithLoadAndLeavesAfterIt(t *testing.T) {
	var busy atomic.Bool
	var cpuTime atomic.Int64
	c, err := newCrew(func() time.Duration {
		if busy.Load() {
			cpuTime.Add(int64(heartbeatEvery))
		}
		return time.Duration(cpuTime.Load())
	})
	if err != nil {
		t.Fatal(err)
	}
	cfg, err := conf.Read(strings.NewReader(""))
	if err != nil {
		t.Fatal(err)
	}
	var loops [2]*loop
	shared := newCore(engine.New(cfg, engine.Options{}), c.wake, c.nudge)
	for _, d := range track.Directions {
		loops[d] = newLoop(shared, d)
	}
	c.start(loops)
	defer c.stop()

	// Commands arrive without a pause, so some of them meet the loop as it changes hands.
	await := func(threads int) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
			ids := map[int]bool{}
			for _, l := range loops {
				l.do(func(shaper.Instant) { ids[unix.Gettid()] = true })
			}
			if len(ids) == threads {
				return
			}
		}
		t.Fatalf("the loops never ran on %d threads", threads)
	}
	for range 2 {
		await(1)
		busy.Store(true)
		await(2)
		busy.Store(false)
	}
}

func TestASharedThreadsCPUIsChargedByReads(t *testing.T) {
	down, up := &loop{}, &loop{}
	shared := thread{loops: []*loop{down, up}}
	for elapsed := measureEvery; elapsed < 10*time.Second; elapsed += measureEvery {
		down.reads, up.reads = 300, 100
		shared.measure(shaper.Instant(elapsed), elapsed*4/10)
	}
	if math.Abs(shared.load-0.4)+math.Abs(down.cpu-0.3)+math.Abs(up.cpu-0.1) > 0.01 {
		t.Errorf("a load of %.2f is charged as %.2f and %.2f", shared.load, down.cpu, up.cpu)
	}
}

func TestAThreadNapsOnlyWhileReadsAreDense(t *testing.T) {
	var th thread
	var now shaper.Instant
	for _, c := range []struct {
		gap     time.Duration
		napping bool
	}{{time.Millisecond, false}, {10 * time.Microsecond, true}, {100 * time.Microsecond, false}} {
		for range 100 {
			step := c.gap
			if th.napping {
				step = nap
			}
			now, th.reads = now.Add(step), th.reads+int(step/c.gap)
			th.considerNap(now)
		}
		if th.napping != c.napping {
			t.Errorf("with a read every %v, napping is %v", c.gap, th.napping)
		}
	}
}
