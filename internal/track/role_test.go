package track_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"confucius-gw/internal/testkit"
	"confucius-gw/internal/track"
	"confucius-gw/internal/track/tracktest"
	"confucius-gw/shaper"
)

func TestMain(m *testing.M) { testkit.Seeded(m) }

const (
	ms       = time.Millisecond
	down, up = track.Download, track.Upload
)

// wire passes one connection's packets with no queue.
type wire struct {
	line *tracktest.Line
	flow testkit.Flow // the download's
	now  shaper.Instant
	conn *track.Conn
	seq  [2]uint32
}

func newWire(server string) *wire {
	return &wire{line: tracktest.New(), flow: testkit.Between(server, "192.168.1.2:5000"), now: shaper.Instant(time.Hour), seq: [2]uint32{7000, 1000}}
}

func (w *wire) way(d track.Direction) testkit.Flow {
	return [2]testkit.Flow{w.flow, w.flow.Reverse()}[d]
}

// pass reports whether the packet is a greeting, or answers one.
func (w *wire) pass(d track.Direction, raw []byte) bool {
	p, answers := w.line.Arrive(d, raw, w.now)
	w.conn = p.Conn
	p.Conn.Emptied(d)
	return w.line.Depart(p, w.now) || answers
}

func (w *wire) wait(d time.Duration) { w.now = w.now.Add(d) }

func (w *wire) tcp(d track.Direction, size int) bool {
	h := layers.TCP{ACK: true, Seq: w.seq[d], Ack: w.seq[1-d]}
	w.seq[d] += uint32(size)
	return w.pass(d, w.way(d).TCP(h, make([]byte, size)))
}

func (w *wire) syn() {
	w.pass(up, w.way(up).TCP(layers.TCP{SYN: true, Seq: w.seq[up] - 1}, nil))
}

func (w *wire) synAck() bool {
	return w.pass(down, w.flow.TCP(layers.TCP{SYN: true, ACK: true, Ack: w.seq[up]}, nil))
}

func (w *wire) udp(d track.Direction, size int, start ...byte) bool {
	payload := make([]byte, size)
	copy(payload, start)
	return w.pass(d, w.way(d).UDP(payload))
}

// sender sends a packet every so many ms.
type sender struct {
	every int
	send  func(*wire)
}

func (w *wire) run(d time.Duration, senders ...sender) {
	for tick := range int(d / ms) {
		for _, s := range senders {
			if tick%s.every == 0 {
				s.send(w)
			}
		}
		w.wait(ms)
	}
}

func tcp(d track.Direction, every, size int) sender {
	return sender{every, func(w *wire) { w.tcp(d, size) }}
}

func udp(d track.Direction, every, size int, start ...byte) sender {
	return sender{every, func(w *wire) { w.udp(d, size, start...) }}
}

const rtp, quic = 0x80, 0x40

func TestEachKindOfTrafficHasItsRole(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, c := range map[string]struct {
		want    track.Role
		port    string
		senders []sender
	}{
		"a video call":                      {track.Call, "3478", []sender{udp(down, 4, 1100, rtp)}},
		"one with keep-alives of its own":   {track.Call, "3478", []sender{udp(down, 4, 1100, rtp), udp(down, 100, 20)}},
		"one on QUIC's port":                {track.Call, "443", []sender{udp(up, 4, 1300, rtp), udp(up, 900, 50, quic)}},
		"a voice":                           {track.Call, "3478", []sender{udp(up, 20, 80, rtp)}},
		"a cloud game":                      {track.Stream, "9000", []sender{udp(down, 1, 1400)}},
		"one with its player's input":       {track.Stream, "9000", []sender{udp(down, 1, 1400), udp(up, 16, 80)}},
		"one that sends video both ways":    {track.Stream, "9000", []sender{udp(down, 4, 1400), udp(up, 4, 1400)}},
		"a torrent":                         {track.Transfer, "6881", []sender{udp(down, 4, 1400), udp(up, 4, 20)}},
		"a download in a VPN":               {track.Transfer, "51820", []sender{udp(down, 2, 1452), udp(up, 4, 96)}},
		"a light game":                      {track.Stream, "9000", []sender{udp(up, 50, 60)}},
		"one whose packets start anyhow":    {track.Stream, "9000", []sender{{30, func(w *wire) { w.udp(up, 60, byte(random.Uint32())) }}}},
		"a call over TCP":                   {track.Stream, "443", []sender{tcp(down, 4, 1100)}},
		"a game over TCP":                   {track.Conversation, "9000", []sender{tcp(up, 50, 40), tcp(down, 50, 0)}},
		"a game over QUIC":                  {track.Conversation, "443", []sender{udp(up, 50, 40, quic)}},
		"a ticker":                          {track.Conversation, "443", []sender{tcp(down, 40, 60)}},
		"a download":                        {track.Transfer, "443", []sender{tcp(down, 2, 1448), tcp(up, 4, 0)}},
		"one over QUIC":                     {track.Transfer, "443", []sender{udp(down, 2, 1250, quic), udp(up, 20, 32, quic)}},
		"an upload over QUIC":               {track.Transfer, "443", []sender{udp(up, 2, 1250, quic), udp(down, 20, 32, quic)}},
		"an upload":                         {track.Transfer, "443", []sender{tcp(up, 2, 1448), tcp(down, 4, 0)}},
		"a page of many requests":           {track.Transfer, "443", []sender{tcp(down, 2, 1448), tcp(up, 10, 400)}},
		"keep-alives":                       {track.Unknown, "9000", []sender{udp(up, 200, 60)}},
		"the ACKs of a transfer in a VPN":   {track.Unknown, "51820", []sender{udp(up, 1, 96), udp(down, 50, 96)}},
		"a request that is sent again":      {track.Unknown, "443", []sender{{100, func(w *wire) { w.tcp(up, 300); w.seq[up] -= 300 }}}},
		"many requests in one round trip":   {track.Unknown, "443", []sender{{5000, func(w *wire) { w.run(30*ms, tcp(up, 1, 300)) }}}},
		"a call that ended a moment ago":    {track.Unknown, "3478", []sender{{5000, func(w *wire) { w.run(time.Second, udp(up, 4, 1100, rtp)) }}, udp(up, 500, 60)}},
		"a download that ended a while ago": {track.Unknown, "443", []sender{{5000, func(w *wire) { w.run(300*ms, tcp(down, 2, 1448)) }}, tcp(up, 100, 0)}},
	} {
		w := newWire("198.51.100.1:" + c.port)
		w.syn()
		w.wait(40 * ms)
		w.synAck()
		if w.run(4*time.Second, c.senders...); w.conn.Role != c.want {
			t.Errorf("%s is %v, not %v", name, w.conn.Role, c.want)
		}
	}
}

func TestACallThatSuffersLosesItsReserveButStaysACall(t *testing.T) {
	w, both := newWire("198.51.100.1:3478"), []sender{udp(down, 4, 1100, rtp), udp(up, 4, 1100, rtp)}
	if w.run(300*ms, both...); !w.conn.Streams(down) {
		t.Fatal("a beat of RTP is not enough")
	}
	w.conn.Demote(down, w.now)
	if w.run(2*time.Second, both...); w.conn.Role != track.Call || w.conn.Streams(down) || !w.conn.Streams(up) {
		t.Errorf("it is %v, and streams down: %v, up: %v", w.conn.Role, w.conn.Streams(down), w.conn.Streams(up))
	}
	if w.run(2*time.Second, both...); !w.conn.Streams(down) {
		t.Error("it never has its reserve again")
	}
}

func TestFullPacketsOfRTPAreNoSignOfATransferEvenOnQUICsPort(t *testing.T) {
	w := newWire("198.51.100.1:443")
	if w.run(time.Second, udp(up, 4, 1300, rtp), udp(up, 900, 50, quic)); !w.conn.Streams(up) {
		t.Error("it has no reserve")
	}
}

func TestAConversationEndsWithItsConnection(t *testing.T) {
	w := newWire("198.51.100.1:443")
	w.run(time.Second, tcp(up, 50, 40))
	before := w.conn.Role
	if w.syn(); before != track.Conversation || w.conn.Role != track.Unknown {
		t.Errorf("it was %v, and is %v", before, w.conn.Role)
	}
}

func TestRoundTrips(t *testing.T) {
	initial := []byte{0xc0, 0, 0, 0, 1}
	for name, c := range map[string]struct {
		want  time.Duration
		timed bool // the last packet is a sample of the line
		play  func(*wire) bool
	}{
		"a handshake": {40 * ms, true, func(w *wire) bool { w.syn(); w.wait(40 * ms); return w.synAck() }},
		"a SYN that was sent again": {40 * ms, false, func(w *wire) bool {
			w.syn()
			w.wait(time.Second)
			w.syn()
			w.wait(40 * ms)
			return w.synAck()
		}},
		"an answer to some other SYN": {0, false, func(w *wire) bool { w.syn(); w.seq[up] += 9; w.wait(40 * ms); return w.synAck() }},
		"TCP Fast Open": {40 * ms, true, func(w *wire) bool {
			w.pass(up, w.way(up).TCP(layers.TCP{SYN: true, Seq: w.seq[up] - 301}, make([]byte, 300)))
			w.wait(40 * ms)
			return w.synAck()
		}},
		"a handshake that met a queue, and then a request": {40 * ms, false, func(w *wire) bool {
			w.syn()
			w.wait(300 * ms)
			w.synAck()
			w.tcp(up, 300)
			w.wait(40 * ms)
			return w.tcp(down, 1448)
		}},
		"a server that thinks": {40 * ms, false, func(w *wire) bool {
			w.syn()
			w.wait(40 * ms)
			w.synAck()
			w.tcp(up, 300)
			w.wait(300 * ms)
			return w.tcp(down, 1448)
		}},
		"a start that was missed": {0, false, func(w *wire) bool { w.tcp(up, 300); w.wait(40 * ms); return w.tcp(down, 1448) }},
		"QUIC's first flight of two packets": {41 * ms, true, func(w *wire) bool {
			w.udp(up, 1200, initial...)
			w.wait(ms)
			w.udp(up, 1200, initial...)
			w.wait(40 * ms)
			return w.udp(down, 1200, initial...)
		}},
	} {
		w := newWire("198.51.100.1:443")
		if timed := c.play(w); timed != c.timed || w.conn.WAN.Least != c.want {
			t.Errorf("%s: %v, and timed is %v", name, w.conn.WAN.Least, timed)
		}
	}
}
