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
	bytes     atomic.Int64
	sightings chan sighting
	spacing   time.Duration
	next      [tapSlots]shaper.Instant
}

func newTap(spacing time.Duration) *Tap {
	return &Tap{sightings: make(chan sighting, maxSightings), spacing: spacing}
}

// Observe is called as a download packet arrives, or an upload packet leaves.
func (t *Tap) Observe(p *sched.Packet, now shaper.Instant) {
	t.bytes.Add(int64(p.Wire))
	if !p.Info.IsTCP() {
		return
	}
	tcp, next := header.TCP(p.Data[p.Info.Transport:p.Info.Payload]), &t.next[p.Flow%tapSlots]
	handshake := tcp.Flags().Contains(header.TCPFlagSyn)
	if now < *next && !handshake || len(t.sightings) == maxSightings {
		return
	}
	s := sighting{key: p.Info.Key, at: now, stamp: tcp.SequenceNumber() + 1, echo: tcp.AckNumber(), handshake: true}
	var options classify.TCPOptions
	if options.Parse(tcp[header.TCPMinimumSize:]); options.Timestamps && !handshake {
		s.stamp, s.echo, s.handshake = options.TSVal, options.TSEcr, false
	}
	if !handshake {
		*next = now.Add(t.spacing)
	}
	if handshake || options.Timestamps {
		t.sightings <- s
	}
}
