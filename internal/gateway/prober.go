package gateway

import (
	"context"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/line/meter"
)

const (
	connectEvery   = 200 * time.Millisecond
	connectTimeout = 2 * time.Second // so at most ten are under way

	sendTimeout = 10 * time.Millisecond
)

// prober sends what the meter is to time. It reads nothing itself: the taps see the answers pass. The zero value is ready.
type prober struct {
	connected time.Time
	turn      int
	pending   sync.WaitGroup

	sockets map[socketKind]*net.UDPConn // kept, since a new port could take another route
}

type socketKind struct{ network, wan string }

// through binds a socket to an interface that has a default route. Otherwise, as for a bridge's port, the routes choose.
func through(wan string) func(_, _ string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) error {
		if !routes.LeadsOut(wan) {
			return nil
		}
		return c.Control(func(fd uintptr) { _ = unix.BindToDevice(int(fd), wan) })
	}
}

// Connect opens and closes a TCP connection to the next of the hosts that the config names, if one is due.
func (p *prober) Connect(ctx context.Context, targets []string, wan string) {
	if len(targets) == 0 || time.Since(p.connected) < connectEvery-meter.Tick/2 {
		return
	}
	p.connected, p.turn = time.Now(), (p.turn+1)%len(targets)
	target, dialer := targets[p.turn], net.Dialer{Timeout: connectTimeout, Control: through(wan)}
	p.pending.Go(func() {
		if conn, err := dialer.DialContext(ctx, "tcp", target); err == nil {
			conn.Close()
		}
	})
}

// Send sends a probe of the ISP's first hops. One that cannot be sent is one more without an answer.
func (p *prober) Send(ctx context.Context, probe meter.Probe, wan string) {
	kind := socketKind{"udp6", wan}
	if probe.To.Addr().Is4() {
		kind.network = "udp4"
	}
	socket, err := p.socket(ctx, kind)
	if err != nil {
		return
	}
	if probe.To.Addr().Is4() {
		err = ipv4.NewConn(socket).SetTTL(probe.TTL)
	} else {
		err = ipv6.NewConn(socket).SetHopLimit(probe.TTL)
	}
	if err == nil && socket.SetWriteDeadline(time.Now().Add(sendTimeout)) == nil {
		_, err = socket.WriteToUDPAddrPort(make([]byte, probe.Size), probe.To)
	}
	if err != nil { // the interface may have been made anew
		socket.Close()
		delete(p.sockets, kind)
	}
}

func (p *prober) socket(ctx context.Context, kind socketKind) (*net.UDPConn, error) {
	if socket := p.sockets[kind]; socket != nil {
		return socket, nil
	}
	config := net.ListenConfig{Control: through(kind.wan)}
	conn, err := config.ListenPacket(ctx, kind.network, "")
	if err != nil {
		return nil, err
	}
	if p.sockets == nil {
		p.sockets = map[socketKind]*net.UDPConn{}
	}
	p.sockets[kind] = conn.(*net.UDPConn)
	return p.sockets[kind], nil
}

// Close returns when no connection is under way.
func (p *prober) Close() {
	p.pending.Wait()
	for _, socket := range p.sockets {
		socket.Close()
	}
}
