// Package selfcheck notices when the WAN carries traffic that the gateway does not see, or when what it puts back is lost, and names the likely cause.
package selfcheck

import (
	"time"

	"confucius-gw/shaper"
)

// Every is how often a Tally should be given its counts.
const Every = 2 * time.Second

const (
	// Less than this is the usual murmur of ARP, DHCP and multicast.
	leastTraffic = 500 * shaper.Kbit

	// The gateway counts no link headers, so it sees as little as half of the smallest packets.
	leastSeen = 0.25

	// Traffic must go unseen in so many periods in a row, which a stop and start of the detour does not explain.
	// Once the line is quiet, that is remembered for a while.
	leastPeriods      = 2
	rememberedPeriods = int(time.Minute / Every)

	// On a line that is cut, only a few SYNs and DNS queries are sent. Some drivers take seconds to count, so loss must last longer.
	leastPutBack     = shaper.Bytes(200)
	leastLostPeriods = 3
)

// Counts is what one direction has carried so far.
type Counts struct {
	WAN, Seen        shaper.Bytes
	Spared           shaper.Bytes // is meant to go past
	PutBack, Arrived shaper.Bytes // by the gateway, and at the WAN
	Overrun          uint64       // packets that came to the gateway faster than it read
}

// Finding is what a Tally makes of a direction.
type Finding struct {
	Unseen bool // most of its traffic goes past the gateway
	Lost   bool // most of what is put back does not arrive
	Busy   bool // the gateway carries more than a murmur
}

// Tally follows one direction. The zero value is ready.
type Tally struct {
	last                Counts
	started             bool
	unseen, quiet, lost int // periods in a row
}

// Interrupt leaves out what is carried until the next Add. A loss that had lasted then takes one more period to be found again.
func (t *Tally) Interrupt() { t.started, t.lost = false, min(t.lost, leastLostPeriods-1) }

// Add takes the latest counts.
func (t *Tally) Add(now Counts) Finding {
	if !t.started {
		t.last, t.started = now, true
	}
	wan, seen := now.WAN-t.last.WAN, now.Seen-t.last.Seen
	wan -= 2 * (now.Spared - t.last.Spared) // with room for its link headers
	switch {
	case wan < leastTraffic.BytesIn(Every), now.Overrun != t.last.Overrun:
		if t.quiet++; t.unseen < leastPeriods || t.quiet > rememberedPeriods {
			t.unseen = 0
		}
	case float64(seen) < leastSeen*float64(wan):
		t.unseen, t.quiet = t.unseen+1, 0
	default:
		t.unseen = 0
	}
	switch putBack := now.PutBack - t.last.PutBack; {
	case float64(now.Arrived-t.last.Arrived) > leastSeen*float64(putBack):
		t.lost = 0
	case putBack >= leastPutBack:
		t.lost++
	}
	t.last = now
	return Finding{Unseen: t.unseen >= leastPeriods, Lost: t.lost >= leastLostPeriods, Busy: seen >= leastTraffic.BytesIn(Every)}
}
