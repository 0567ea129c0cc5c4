package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// A first window is 10 packets by RFC 6928. Many large sites, and QUIC as a rule, use about 30.
	usualWindow, largeWindow shaper.Bytes = 15_000, 45_000

	// firstGuess is near enough to a large window for the burst to stay short, and costs a page with
	// usual windows about half a round trip (scenario bursts).
	firstGuess shaper.Bytes = 36_000

	// However small the last answers were, the next may fill a window.
	leastAnswer = usualWindow / 2

	// After so long with no answer, a request is taken to be of another page, with other servers.
	answersFor = time.Second
)

// answers is a running estimate of what a request brings in its first round trip. A page's first requests
// leave before anything is known.
type answers struct {
	size shaper.Bytes
	last shaper.Instant
}

func (a *answers) expected(now shaper.Instant) shaper.Bytes {
	if now.Sub(a.last) > answersFor {
		return firstGuess
	}
	return max(a.size, leastAnswer)
}

// grown is called as an answer's first round comes in, with its size so far. The estimate rises at once.
func (a *answers) grown(size shaper.Bytes, now shaper.Instant) {
	if now.Sub(a.last) > answersFor {
		a.size = usualWindow
	}
	a.size, a.last = min(max(a.size, size), largeWindow), now
}

// ended is called for an answer that was whole within its first round. The estimate falls slowly.
func (a *answers) ended(size shaper.Bytes) { a.size += (min(size, a.size) - a.size) / 4 }
