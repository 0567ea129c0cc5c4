package traffic

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"time"

	"confucius-gw/shaper"
)

var zeros [256 << 10]byte

// Download starts a TCP flow from the server that never runs out of data.
func (p Path) Download(ctx context.Context) (*Meter, error) {
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return nil, err
	}
	return pour(server, client), nil
}

// Upload is Download the other way.
func (p Path) Upload(ctx context.Context) (*Meter, error) {
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return nil, err
	}
	return pour(client, server), nil
}

func pour(from io.Writer, to io.Reader) *Meter {
	go func() {
		for err := error(nil); err == nil; {
			_, err = from.Write(zeros[:])
		}
	}()
	return drink(to)
}

func drink(from io.Reader) *Meter {
	m := &Meter{}
	go func() {
		buf := make([]byte, len(zeros))
		for n, err := 0, error(nil); err == nil; m.add(n) {
			n, err = from.Read(buf)
		}
	}()
	return m
}

// Trickle is a Download whose server has only so much to send.
func (p Path) Trickle(ctx context.Context, rate shaper.Rate) (*Meter, error) {
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return nil, err
	}
	const interval = 10 * time.Millisecond
	piece := make([]byte, rate.BytesIn(interval))
	go every(ctx, interval, func(time.Time) { _, _ = server.Write(piece) }) // fails only once ctx has ended
	return drink(client), nil
}

// Chat starts a TCP connection on which the server says a little every 30 to 70 ms, and the client now and then.
func (p Path) Chat(ctx context.Context) error {
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return err
	}
	talk := func(from, to net.Conn, least time.Duration) {
		go func() { _, _ = io.Copy(io.Discard, to) }()
		for random := rand.New(rand.NewPCG(1, 1)); Sleep(ctx, least+time.Duration(random.Int64N(int64(least)*4/3))); {
			_, _ = from.Write(zeros[:100]) // fails only once ctx has ended
		}
	}
	go talk(server, client, 30*time.Millisecond)
	go talk(client, server, 500*time.Millisecond)
	return nil
}

// Chunks fetches n pieces of a film on one connection, one in each interval, and returns the time spent waiting for them.
func (p Path) Chunks(ctx context.Context, n int, size shaper.Bytes, interval time.Duration) (waited time.Duration, err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return 0, err
	}
	go answer(server)
	for range n {
		start := time.Now()
		if err := binary.Write(client, binary.BigEndian, size); err != nil {
			return 0, err
		}
		if _, err := io.CopyN(io.Discard, client, int64(size)); err != nil {
			return 0, err
		}
		waited += time.Since(start)
		Sleep(ctx, interval-time.Since(start))
	}
	return waited, nil
}

var epoch = time.Now()

// A packet has room for RTP's header, and then says when it was sent.
const numberAt, stampAt, stampEnd = 2, 12, 20

func stamp(b []byte, t time.Time) { binary.BigEndian.PutUint64(b[stampAt:], uint64(t.Sub(epoch))) }

func stampOf(b []byte) time.Time {
	return epoch.Add(time.Duration(binary.BigEndian.Uint64(b[stampAt:])))
}

// Probe measures the round trip with a small datagram at each interval.
func (p Path) Probe(ctx context.Context, interval time.Duration) (*Delays, error) {
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return nil, err
	}
	delays := &Delays{}
	go server.receive(func(b []byte, _ time.Time) { server.send(b) })
	go client.receive(func(b []byte, now time.Time) { delays.add(stampOf(b), now) })
	buf := make([]byte, 36)
	go every(ctx, interval, func(now time.Time) {
		stamp(buf, now)
		client.send(buf)
	})
	return delays, nil
}

// Datagrams is a flow over UDP. Its delays are one-way.
type Datagrams struct {
	Meter
	Delays
}

func (d *Datagrams) arrived(b []byte, now time.Time) {
	d.Meter.add(len(b))
	d.Delays.add(stampOf(b), now)
}

// Constant starts sending datagrams at a fixed rate, whatever happens to them.
func (p Path) Constant(ctx context.Context, rate shaper.Rate) (*Datagrams, error) {
	return p.blast(ctx, 0, func(time.Duration) shaper.Rate { return rate })
}

// Poser is a Constant flow with RTP's header, and changes to a flood after a while.
func (p Path) Poser(ctx context.Context, rate, flood shaper.Rate, after time.Duration) (*Datagrams, error) {
	const rtpVersion2 = 0x80
	return p.blast(ctx, rtpVersion2, func(age time.Duration) shaper.Rate {
		if age < after {
			return rate
		}
		return flood
	})
}

func (p Path) blast(ctx context.Context, firstByte byte, rate func(age time.Duration) shaper.Rate) (*Datagrams, error) {
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return nil, err
	}
	flow, start := &Datagrams{}, time.Now()
	receiver, sender := roles(p, client, server)
	go receiver.receive(flow.arrived)
	buf, next := make([]byte, packetSize), start
	buf[0] = firstByte
	go every(ctx, max(rate(0).TimeFor(packetSize), time.Millisecond), func(now time.Time) {
		for ; !next.After(now); next = next.Add(rate(next.Sub(start)).TimeFor(packetSize)) {
			stamp(buf, time.Now())
			binary.BigEndian.PutUint16(buf[numberAt:], binary.BigEndian.Uint16(buf[numberAt:])+1)
			sender.send(buf)
		}
	})
	return flow, nil
}
