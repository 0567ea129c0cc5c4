package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// A first window is 10 packets by RFC 6928.
	usualWindow shaper.Bytes = 15_000

	// Many large sites, and QUIC as a rule, use about 30. This is near enough to that for the burst to
	// stay short, and costs a page with usual windows about half a round trip (scenario bursts).
	firstGuess shaper.Bytes = 36_000

	// certificate is about what a TLS hello brings.
	certificate shaper.Bytes = 5000

	// After so long with no answer, a request is taken to be of another page, with other servers.
	answersFor = time.Second
)

// answers is a running estimate of what a connection's first request brings before anything is acknowledged.
// A page's first requests leave before anything is known.
type answers struct {
	size        shaper.Bytes
	began, last shaper.Instant
	exceeded    shaper.Instant // when one last brought more than its charge
}

func (a *answers) expected(now shaper.Instant) shaper.Bytes {
	if now.Sub(a.last) > answersFor {
		return firstGuess
	}
	return a.size
}

// grown is called as an answer comes in, with its size so far. The estimate rises at once.
func (a *answers) grown(size shaper.Bytes, now shaper.Instant) {
	if now.Sub(a.last) > answersFor {
		a.size, a.began = usualWindow, now
	}
	a.size, a.last = max(a.size, size), now
}

// ended is called once that has all come. The estimate falls slowly, and not in a page's first round trip:
// a secure server sends a few short records before the answer itself.
func (a *answers) ended(size shaper.Bytes, trip time.Duration, now shaper.Instant) {
	if now.Sub(a.began) >= trip {
		a.size += (min(size, a.size) - a.size) / 4
	}
}
