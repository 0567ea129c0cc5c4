// Package traffic is the lab's applications: streams, page loads, bulk flows and probes. Both ends run
// on this machine, so they share a clock. Each runs until its context ends.
package traffic

import (
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"confucius-gw/shaper"
)

// Socket is how a socket differs from the default.
type Socket struct {
	Congestion string // "cubic" if empty
	DSCP, ECN  uint8
}

// Host is one address of a machine in a testbed.
type Host interface {
	ListenTCP(Socket) (net.Listener, error)
	DialTCP(context.Context, netip.AddrPort, Socket) (net.Conn, error)
	ListenUDP(Socket) (net.PacketConn, error)
}

// Path is a client on the LAN and a server beyond the WAN. The client always speaks first.
type Path struct {
	Client, Server Host
	Delay          time.Duration // one way, when idle
	Upward         bool          // streams go from the client
	Relay          Relay         // of a browser's call
	Socket
}

// roles says which of a path's ends receives a stream, and which sends it.
func roles[T any](p Path, client, server T) (receiver, sender T) {
	if p.Upward {
		return server, client
	}
	return client, server
}

// Meter counts bytes as they arrive.
type Meter struct{ bytes atomic.Int64 }

// Bytes returns the count so far.
func (m *Meter) Bytes() shaper.Bytes { return shaper.Bytes(m.bytes.Load()) }

func (m *Meter) add(n int) { m.bytes.Add(int64(n)) }

// Rates waits for d, and returns each meter's rate in that time.
func Rates(ctx context.Context, d time.Duration, meters ...*Meter) []shaper.Rate {
	start, before := time.Now(), make([]shaper.Bytes, len(meters))
	for i, m := range meters {
		before[i] = m.Bytes()
	}
	Sleep(ctx, d)
	rates := make([]shaper.Rate, len(meters))
	for i, m := range meters {
		rates[i] = shaper.RateOf(m.Bytes()-before[i], time.Since(start))
	}
	return rates
}

// Sleep waits for d, and reports whether ctx is still live.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// every calls f at each tick until ctx ends.
func every(ctx context.Context, d time.Duration, f func(now time.Time)) {
	ticker := time.NewTicker(d)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f(time.Now())
		}
	}
}

func closeWith(ctx context.Context, c io.Closer) {
	context.AfterFunc(ctx, func() {
		if tcp, ok := c.(*net.TCPConn); ok {
			_ = tcp.SetLinger(0) // or what is unsent would load the link after its time
		}
		c.Close()
	})
}

// AddrOf converts a socket's address.
func AddrOf(a net.Addr) netip.AddrPort { return netip.MustParseAddrPort(a.String()) }

// connectTCP returns both ends of a new connection.
func (p Path) connectTCP(ctx context.Context) (client, server net.Conn, err error) {
	listener, err := p.Server.ListenTCP(p.Socket)
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	closeWith(ctx, listener)
	if client, err = p.Client.DialTCP(ctx, AddrOf(listener.Addr()), p.Socket); err != nil {
		return nil, nil, err
	}
	closeWith(ctx, client)
	if server, err = listener.Accept(); err == nil {
		closeWith(ctx, server)
	}
	return client, server, err
}

// endpoint is one end of a UDP conversation.
type endpoint struct {
	conn net.PacketConn
	peer net.Addr
}

// send treats an error as the loss that it is.
func (e endpoint) send(b []byte) { _, _ = e.conn.WriteTo(b, e.peer) }

// receive calls f with each datagram until the socket closes. Greetings are left out.
func (e endpoint) receive(f func(b []byte, now time.Time)) {
	buf := make([]byte, 2048)
	for {
		n, _, err := e.conn.ReadFrom(buf)
		if err != nil {
			return
		}
		if n > 1 {
			f(buf[:n], time.Now())
		}
	}
}

// connectUDP greets the server until it hears, which opens the way back through NAT.
func (p Path) connectUDP(ctx context.Context) (client, server endpoint, err error) {
	if server.conn, err = p.Server.ListenUDP(p.Socket); err != nil {
		return client, server, err
	}
	closeWith(ctx, server.conn)
	if client.conn, err = p.Client.ListenUDP(p.Socket); err != nil {
		return client, server, err
	}
	closeWith(ctx, client.conn)
	client.peer = server.conn.LocalAddr()
	greeting, heard := context.WithCancel(ctx)
	defer heard()
	client.send([]byte{0})
	go every(greeting, 200*time.Millisecond, func(time.Time) { client.send([]byte{0}) })
	_, server.peer, err = server.conn.ReadFrom(make([]byte, 1))
	return client, server, err
}

// Sample is a delay, and when the thing that had it was sent.
type Sample struct {
	At    time.Time
	Delay time.Duration
	Lasts time.Duration // for a frame, how much of the picture it is
}

// Delays collects samples from any goroutine.
type Delays struct {
	mu      sync.Mutex
	samples []Sample
}

func (d *Delays) add(sent, now time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.samples = append(d.samples, Sample{At: sent, Delay: now.Sub(sent)})
}

// Between returns the samples sent in a span of time.
func (d *Delays) Between(from, to time.Time) []Sample {
	d.mu.Lock()
	defer d.mu.Unlock()
	return within(d.samples, from, to)
}

func within(samples []Sample, from, to time.Time) []Sample {
	return slices.DeleteFunc(slices.Clone(samples), func(s Sample) bool { return s.At.Before(from) || s.At.After(to) })
}

// Quantile returns the delay that the given part of the samples stay within. With none it is 0.
func Quantile(samples []Sample, q float64) time.Duration {
	if len(samples) == 0 {
		return 0
	}
	delays := make([]time.Duration, len(samples))
	for i, s := range samples {
		delays[i] = s.Delay
	}
	slices.Sort(delays)
	return delays[min(int(q*float64(len(delays))), len(delays)-1)]
}
