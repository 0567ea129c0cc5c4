package traffic

import (
	"context"
	"encoding/binary"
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

func pour(from, to net.Conn) *Meter {
	go func() {
		for err := error(nil); err == nil; {
			_, err = from.Write(zeros[:])
		}
	}()
	m := &Meter{}
	go func() {
		buf := make([]byte, len(zeros))
		for n, err := 0, error(nil); err == nil; m.add(n) {
			n, err = to.Read(buf)
		}
	}()
	return m
}

var epoch = time.Now()

func stamp(b []byte, t time.Time) { binary.BigEndian.PutUint64(b[1:], uint64(t.Sub(epoch))) }

func stampOf(b []byte) time.Time { return epoch.Add(time.Duration(binary.BigEndian.Uint64(b[1:]))) }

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

// Constant starts sending datagrams from the server at a fixed rate, whatever happens to them.
func (p Path) Constant(ctx context.Context, rate shaper.Rate) (*Datagrams, error) {
	return p.blast(ctx, 0, func(time.Duration) shaper.Rate { return rate })
}

// Poser is a Constant flow that starts as RTP does, and changes to a flood after a while.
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
	go client.receive(flow.arrived)
	buf, next := make([]byte, packetSize), start
	buf[0] = firstByte
	go every(ctx, max(rate(0).TimeFor(packetSize), time.Millisecond), func(now time.Time) {
		for ; !next.After(now); next = next.Add(rate(next.Sub(start)).TimeFor(packetSize)) {
			stamp(buf, time.Now())
			server.send(buf)
		}
	})
	return flow, nil
}
