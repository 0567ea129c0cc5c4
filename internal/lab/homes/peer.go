package homes

import (
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// uTP's first byte and packet size, and LEDBAT's constants (RFC 6817).
const (
	utpData, utpPacket = 0x01, 1400
	ledbatTarget       = 100 * time.Millisecond
	leastWindow        = 2
)

// peer sends as uTP does: up to a loss, or to a tenth of a second of queue. It repeats nothing.
type peer struct {
	*doing
	send                  func(track.Direction, testbed.Datagram)
	window                float64
	slowStart             bool
	sent, heard, recovers uint32
	least, last           time.Duration // the least round trip, and when it last heard
}

func newPeer(o *doing) {
	p := &peer{doing: o, window: leastWindow, slowStart: true, least: time.Hour}
	p.send = o.Datagrams(o.nextRoute(), utpData, func(d track.Direction, g testbed.Datagram) {
		if d == up {
			p.acknowledged(g)
			return
		}
		o.carried(d, shaper.Bytes(g.Size))
		g.Size = testbed.LeastDatagram
		p.send(up, g)
	})
	o.every(time.Second, func() {
		if o.Now()-p.last >= 2*time.Second || p.sent == 0 {
			p.window, p.heard, p.last = leastWindow, p.sent, o.Now()
			p.pump()
		}
	})
}

func (p *peer) acknowledged(g testbed.Datagram) {
	trip := p.Now() - g.Time
	p.least, p.last = min(p.least, trip), p.Now()
	queue := trip - p.least
	switch {
	case g.Number > p.heard+1 && g.Number > p.recovers:
		p.window, p.slowStart, p.recovers = p.window/2, false, p.sent
	case p.slowStart && queue < ledbatTarget/2:
		p.window++
	default:
		p.slowStart = false
		p.window += max(1-float64(queue)/float64(ledbatTarget), -1) / p.window
	}
	p.window, p.heard = max(p.window, leastWindow), max(p.heard, g.Number)
	p.pump()
}

func (p *peer) pump() {
	for float64(p.sent-p.heard) < p.window {
		p.sent++
		p.send(down, testbed.Datagram{Size: utpPacket, Number: p.sent, Time: p.Now()})
	}
}
