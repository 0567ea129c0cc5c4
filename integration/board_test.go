package integration

import (
	"context"
	"fmt"
	"testing"

	"confucius-gw/shaper"
)

// BenchmarkBoard climbs through rates until the gateway no longer holds one, and says how far it got.
func BenchmarkBoard(b *testing.B) {
	for _, offloads := range []bool{true, false} {
		b.Run(map[bool]string{true: "with offloads, as on a built-in port", false: "without offloads, as on some USB adapters"}[offloads], func(b *testing.B) {
			h := newHome(b)
			if !offloads {
				h.withoutOffloads()
			}
			verdict := "This machine did not hold even the lowest rate. Was it busy?"
			for _, mbits := range []shaper.Rate{25, 50, 100, 200, 300, 500, 750, 1000, 1500, 2500, 5000, 10_000} {
				if !h.holds(mbits * shaper.Mbit) {
					break
				}
				verdict = fmt.Sprintf("This machine shapes %d Mbit/s, while it also sends and receives the traffic itself.", mbits)
			}
			fmt.Printf("%s\n\n", verdict)
		})
	}
}

// holds reports whether, in one of two tries, a download gets 95% of what the rate allows and a probe beside it waits under 5 ms.
func (h *home) holds(rate shaper.Rate) bool {
	for range 2 {
		stop := contenders["gateway"](h, rate)
		ctx, cancel := context.WithCancel(h.t.Context())
		f := h.loaded(rate, false)(ctx)
		cancel()
		stop()
		fmt.Printf("    at %-8v it carries %4.0f Mbit/s, a probe takes %4.1f ms, and %.2f cores are busy\n", rate, f["down Mbit/s"], f["probe median ms"], f["busy cores"])
		if f["pacing error %"] > -5 && f["probe median ms"] < 5 {
			return true
		}
	}
	return false
}
