package sched

import (
	"unsafe"

	"confucius-gw/classify"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// Packet is an IP packet and what the caller has worked out about it.
type Packet struct {
	next   *Packet
	queued shaper.Instant

	Data     []byte
	Wire     shaper.Bytes  // its cost on the line
	Flow     classify.Hash // of its 5-tuple
	Src, Dst classify.Hash // of its hosts, as they are behind NAT
	Weight   float32       // its device's weight, 1 by default
	Tin      uint8
	prompt   bool // it was a stream's or marked DSCP 45 as it joined its queue
	Info     classify.Info

	// Device is the host on the LAN, whose streams share a reserve. If it is 0, the hosts that share the link stand for it.
	Device classify.Hash

	// Limit, unless it is Unlimited, is the most that Device may get. All of a device's packets must agree on it.
	Limit shaper.Rate

	// Onward, unless it is Unlimited, is the rate of a slower link on the way to Device, such as Wi-Fi. The device's flows
	// then share that rate as they would a Limit, but it is Pause that says when they may send.
	Onward shaper.Rate

	// Conn, unless nil, is the record that says whether the packet's flow is a stream, and Body must be set with it.
	// Without one the scheduler keeps its own.
	Conn *track.Conn
	Body classify.Body
	Way  track.Direction

	// Promised, unless 0, is from when the sender may have been told that the packet will arrive.
	// AQM then drops one of the flow's next arrivals in its place.
	Promised shaper.Instant

	// Held says that the flow's feedback is being held back, so a loss would take long to repair.
	Held bool

	// These belong to the caller; the scheduler does not read them.
	Verified bool // its checksums are known to be good
	Owner    uint16
	Arrived  shaper.Instant
	Foretold shaper.Instant
	Envelope frame.Envelope
}

// memory is what the packet counts against a memory limit.
func (p *Packet) memory() shaper.Bytes {
	return shaper.Bytes(cap(p.Data)) + shaper.Bytes(unsafe.Sizeof(*p))
}

// isLimited reports whether the packet's device has a pace of its own.
func (p *Packet) isLimited() bool { return p.Limit|p.Onward != shaper.Unlimited }

// fillsTunnel reports whether a tunnel's packet is longer than those of a call inside it.
func (p *Packet) fillsTunnel() bool { return len(p.Body.Payload(p.Data)) >= track.LeastFullOpaque }

// isBare reports whether the packet is TCP with no payload.
func (p *Packet) isBare() bool { return p.Info.IsTCP() && int32(p.Info.Payload) == p.Info.Length }

// bufferSizes suit an ACK, a small datagram, an Ethernet frame, a jumbo frame and the largest IPv6 packet.
var bufferSizes = [...]int{128, 512, 1536, 9472, 65575}

// maxSpare bounds the memory that a Pool keeps for reuse.
const maxSpare shaper.Bytes = 8 << 20

// Pool recycles packets. The zero value is ready, and belongs to one goroutine.
type Pool struct {
	free  [len(bufferSizes)]*Packet
	spare shaper.Bytes
}

func sizeClass(n int) int {
	class := 0
	for class < len(bufferSizes)-1 && n > bufferSizes[class] {
		class++
	}
	return class
}

// Get returns a packet that holds a copy of raw.
func (pool *Pool) Get(raw []byte) *Packet {
	class := sizeClass(len(raw))
	p := pool.free[class]
	if p == nil {
		p = &Packet{Data: make([]byte, 0, bufferSizes[class])}
	} else {
		pool.free[class] = p.next
		pool.spare -= p.memory()
	}
	data := p.Data[:0]
	data = append(data, raw...)
	*p = Packet{} // and no literal, which would be built apart and copied
	p.Data, p.Weight = data, 1
	return p
}

// Put takes back a packet that the caller will not touch again.
func (pool *Pool) Put(p *Packet) {
	if pool.spare+p.memory() > maxSpare {
		return
	}
	class := sizeClass(cap(p.Data))
	p.next, pool.free[class] = pool.free[class], p
	pool.spare += p.memory()
}
