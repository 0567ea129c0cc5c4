// Package shaper says how large a packet is on the wire and when the next one may leave.
// It does no I/O and never reads a clock: callers pass the time in.
package shaper

import (
	"math"
	"strconv"
	"time"
)

// Instant is a reading of a monotonic clock, in nanoseconds. Real readings are positive.
type Instant int64

// Never is later than every real Instant.
const Never Instant = math.MaxInt64

// Add returns the instant d after t.
func (t Instant) Add(d time.Duration) Instant { return t + Instant(d) }

// Sub returns the time from u to t.
func (t Instant) Sub(u Instant) time.Duration { return time.Duration(t - u) }

// Bytes is a size.
type Bytes int64

// Rate is a speed in bits per second.
type Rate int64

// Unlimited is the rate of a link that is not paced.
const Unlimited Rate = 0

// Common rates.
const (
	Kbit Rate = 1000
	Mbit      = 1000 * Kbit
	Gbit      = 1000 * Mbit
)

// RateOf returns the rate that moves n bytes in d.
func RateOf(n Bytes, d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(float64(n) * 8 / d.Seconds())
}

// Slower returns the lower of two rates, of which Unlimited is the highest.
func Slower(a, b Rate) Rate {
	if a == Unlimited || b != Unlimited && b < a {
		return b
	}
	return a
}

// TimeFor returns how long n bytes take, rounded up. They take no time on an unlimited link.
func (r Rate) TimeFor(n Bytes) time.Duration {
	if r == Unlimited {
		return 0
	}
	return time.Duration(math.Ceil(float64(n) * 8e9 / float64(r)))
}

// BytesIn returns how much the rate moves in d.
func (r Rate) BytesIn(d time.Duration) Bytes { return Bytes(float64(r) / 8 * d.Seconds()) }

// Times returns the rate scaled by f.
func (r Rate) Times(f float64) Rate { return Rate(float64(r) * f) }

// Mbits returns the rate in Mbit/s.
func (r Rate) Mbits() float64 { return float64(r) / float64(Mbit) }

// String rounds the rate for people to read.
func (r Rate) String() string {
	unit, name := Kbit, "kbit"
	switch {
	case r == Unlimited:
		return "unlimited"
	case r >= Gbit:
		unit, name = Gbit, "Gbit"
	case r >= Mbit:
		unit, name = Mbit, "Mbit"
	}
	return strconv.FormatFloat(float64(r)/float64(unit), 'g', 4, 64) + name
}
