package shaper

import "time"

// maxRepay bounds the burst that makes up for a late wake-up, and so the queue
// that the burst builds in the modem.
const maxRepay = 4 * time.Millisecond

// fractionBits keeps a byte's time, 0.8 ns at 10 Gbit/s, exact to a millionth. The
// largest product, a 72 kB packet at 500 bit/s, is about 2^60.
const fractionBits = 20

// Clock is a virtual clock: the time at which the line will be free again.
// The zero value is unlimited.
type Clock struct {
	rate     Rate
	perByte  uint64
	fraction uint64
	next     Instant
}

// SetRate changes the rate for packets charged from now on.
func (c *Clock) SetRate(r Rate) {
	c.rate, c.perByte = r, 0
	if r != Unlimited {
		c.perByte = (8e9 << fractionBits) / uint64(r)
	}
}

// Rate returns the rate last set.
func (c *Clock) Rate() Rate { return c.rate }

// Next returns when the next packet may leave.
func (c *Clock) Next() Instant { return c.next }

// Resume is called when a packet finds the queue empty, so that an idle line earns no credit.
func (c *Clock) Resume(now Instant) { c.next = max(c.next, now) }

// Limit forgives whatever has been charged beyond t.
func (c *Clock) Limit(t Instant) { c.next = min(c.next, t) }

// Charge books the line for a packet of the given wire size.
func (c *Clock) Charge(wire Bytes, now Instant) {
	cost := uint64(wire)*c.perByte + c.fraction
	c.fraction = cost & (1<<fractionBits - 1)
	c.next = max(c.next, now.Add(-maxRepay)) + Instant(cost>>fractionBits)
}
