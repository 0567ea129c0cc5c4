package virtual

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// A secure connection starts with a hello, a certificate and the client's last word, of about these sizes.
const hello, certificate, finished shaper.Bytes = 1200, 4000, 80

// stream is a connection. QUIC's is TCP's in other packets, with a larger first window, pacing and fewer acknowledgements.
type stream struct {
	network    *Network
	route      testbed.Route
	protocol   traffic.Protocol
	timestamps bool
	ends       [2]end // by the direction in which each sends
	heard      func(track.Direction, shaper.Bytes)

	handshake    [2]shaper.Bytes
	early        shaper.Bytes // what the client has written before it may send
	connected    bool
	open, closed bool
}

// end is one of a stream's two hosts.
type end struct {
	*stream
	way track.Direction
	sender
	receiver
	timeout, delayed, paced alarm
}

// Connect opens a connection, on which the client must send first. It calls heard as bytes arrive in order.
func (n *Network) Connect(r testbed.Route, protocol traffic.Protocol, heard func(track.Direction, shaper.Bytes)) testbed.Stream {
	s := &stream{network: n, route: r, protocol: protocol, heard: heard, timestamps: !n.spec.Client(r.Device).NoTimestamps}
	if protocol != traffic.TCP {
		s.handshake = [2]shaper.Bytes{track.Download: certificate, track.Upload: hello + finished}
	}
	for _, d := range track.Directions {
		e := &s.ends[d]
		*e = end{stream: s, way: d, timeout: alarm{network: n, ring: e.timedOut}, delayed: alarm{network: n, ring: e.acknowledge}, paced: alarm{network: n, ring: e.pump}}
		e.sender = newSender(protocol == traffic.QUIC, n.inVPN(r))
	}
	if protocol == traffic.QUIC {
		s.connect()
	} else {
		s.knock(time.Second)
	}
	return s
}

func (s *stream) client() *end { return &s.ends[track.Upload] }
func (e *end) peer() *end      { return &e.ends[1-e.way] }

func (s *stream) knock(patience time.Duration) {
	if !s.connected && !s.closed {
		s.client().emit(header.TCPFlagSyn, span{})
		s.network.After(patience, func() { s.knock(2 * patience) })
	}
}

func (s *stream) connect() {
	s.connected = true
	if s.protocol == traffic.TCP {
		s.begin()
	} else {
		s.client().write(hello)
	}
}

func (s *stream) begin() {
	s.open = true
	s.client().write(s.early)
}

func (s *stream) Send(d track.Direction, n shaper.Bytes) {
	if s.open {
		s.ends[d].write(n)
	} else {
		s.early += n
	}
}

// Close says goodbye once, whether or not that arrives.
func (s *stream) Close() {
	s.client().emit(header.TCPFlagFin|header.TCPFlagAck, span{s.client().next, s.client().next})
	s.closed = true
}

func (e *end) emit(flags header.TCPFlags, data span) stamp {
	m := note{to: e.peer(), flags: flags, data: data, ack: e.inOrder, sacks: e.sacks(), answers: e.latest, this: stamp{e.network.post.sent + 1, e.network.now}}
	e.unanswered = 0
	e.delayed.set(0)
	if e.protocol == traffic.QUIC {
		e.network.send(e.route, e.way, e.quic(&m), &m)
	} else {
		e.network.send(e.route, e.way, e.tcp(&m), &m)
	}
	return m.this
}

func (e *end) acknowledge() {
	if !e.closed {
		e.emit(header.TCPFlagAck, span{e.next, e.next})
	}
}

func (e *end) receive(m *note) {
	switch {
	case m.flags.Contains(header.TCPFlagFin) && e.way == track.Download:
		e.emit(m.flags, span{e.next, e.next})
	case e.closed:
	case m.flags == header.TCPFlagSyn:
		e.latest = m.this
		e.emit(header.TCPFlagSyn|header.TCPFlagAck, span{})
	case m.flags.Contains(header.TCPFlagSyn):
		e.latest = m.this
		e.acked(m)
		e.acknowledge()
		if !e.connected {
			e.connect()
		}
	default:
		e.acked(m)
		if m.data.size() > 0 {
			e.take(m)
		}
		e.pump()
	}
}

// read passes on the bytes that have come in order since before, and plays the handshake.
func (e *end) read(before shaper.Bytes) {
	from := e.peer().way
	reached := func(n shaper.Bytes) bool { return e.protocol != traffic.TCP && before < n && e.inOrder >= n }
	switch {
	case from == track.Upload && reached(hello):
		e.write(certificate)
	case from == track.Download && reached(certificate):
		e.write(finished)
		e.begin()
	}
	if n := e.inOrder - max(before, e.handshake[from]); n > 0 {
		e.heard(from, n)
	}
}
