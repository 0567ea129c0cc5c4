package autorate

import (
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxSightings = 2048 // between two ticks
	tapSlots     = 64

	// A flow is sampled at most this often. Arrivals are sampled more densely, since the
	// wait for the next sample adds to the round trip.
	departureSpacing = 10 * time.Millisecond
	arrivalSpacing   = 2 * time.Millisecond
)

// sighting is a TCP packet on the WAN side of our queues. In a handshake, sequence numbers stand in for timestamps.
type sighting struct {
	key         classify.Key
	at          shaper.Instant
	stamp, echo uint32
	handshake   bool
}

// Tap is one packet loop's end of the measurement. It never waits, and wakes nobody.
type Tap struct {
	bytes      atomic.Int64
	sightings  chan sighting
	departures bool
	slots      [tapSlots]tapSlot
}

type tapSlot struct {
	next  shaper.Instant
	flow  classify.Hash // whose stamp this is
	stamp uint32
}

func newTap(departures bool) *Tap {
	return &Tap{sightings: make(chan sighting, maxSightings), departures: departures}
}

// Observe is called as a download packet arrives, or an upload packet leaves.
func (t *Tap) Observe(p *sched.Packet, now shaper.Instant) {
	t.bytes.Add(int64(p.Wire))
	if !p.Info.IsTCP() {
		return
	}
	tcp, slot := header.TCP(p.Data[p.Info.Transport:p.Info.Payload]), &t.slots[p.Flow%tapSlots]
	handshake := tcp.Flags().Contains(header.TCPFlagSyn)
	if now < slot.next && !handshake || len(t.sightings) == maxSightings {
		return
	}
	if handshake {
		t.sightings <- sighting{key: p.Info.Key, at: now, stamp: tcp.SequenceNumber() + 1, echo: tcp.AckNumber(), handshake: true}
		return
	}
	var options classify.TCPOptions
	if options.Parse(tcp[header.TCPMinimumSize:]); !options.Timestamps {
		return
	}
	spacing := arrivalSpacing
	if t.departures {
		// A burst shares one stamp but leaves our queue over a while, and only its first packet dates the echo.
		if slot.flow != p.Flow || slot.stamp == options.TSVal {
			if slot.flow == 0 || now.Sub(slot.next) > maxGap {
				*slot = tapSlot{now, p.Flow, options.TSVal}
			}
			return
		}
		spacing = departureSpacing
	}
	*slot = tapSlot{next: now.Add(spacing)}
	t.sightings <- sighting{key: p.Info.Key, at: now, stamp: options.TSVal, echo: options.TSEcr}
}
