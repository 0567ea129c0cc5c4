package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"confucius-gw/internal/lab/traffic"
)

// machine is a netstack with several addresses on one link.
type machine struct {
	stack *stack.Stack
	link  *channel.Endpoint
}

func newMachine(addr func(int) netip.Addr) (*machine, error) {
	m := &machine{link: channel.New(4096, 1500, ""), stack: stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol},
		TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocolCUBIC, udp.NewProtocol},
	})}
	// With RACK on, gVisor now and then never resends the lost tail of a response.
	sack, withoutRACK := tcpip.TCPSACKEnabled(true), tcpip.TCPRecovery(0)
	errs := []error{
		wrap(m.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &sack)),
		wrap(m.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &withoutRACK)),
		wrap(m.stack.CreateNIC(1, m.link)),
	}
	for i := range Hosts {
		own := tcpip.ProtocolAddress{Protocol: ipv4.ProtocolNumber, AddressWithPrefix: tcpip.AddrFrom4(addr(i).As4()).WithPrefix()}
		errs = append(errs, wrap(m.stack.AddProtocolAddress(1, own, stack.AddressProperties{})))
	}
	m.stack.AddRoute(tcpip.Route{Destination: header.IPv4EmptySubnet, NIC: 1})
	return m, errors.Join(errs...)
}

func wrap(err tcpip.Error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("netstack: %v", err)
}

func (m *machine) Inject(raw []byte) {
	p := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(raw)})
	m.link.InjectInbound(ipv4.ProtocolNumber, p)
	p.DecRef()
}

func (m *machine) Collect(out func([]byte)) {
	for p := m.link.Read(); p != nil; p = m.link.Read() {
		view := p.ToView()
		out(view.AsSlice())
		view.Release()
		p.DecRef()
	}
}

type notifier func()

func (n notifier) WriteNotify() { n() }

func (m *machine) OnSend(f func()) { m.link.AddNotify(notifier(f)) }

func (m *machine) Host(addr netip.Addr) traffic.Host { return netstackHost{m.stack, addr} }

func (m *machine) Close() {
	m.stack.Close()
	m.link.Close()
}

type netstackHost struct {
	stack *stack.Stack
	addr  netip.Addr
}

func full(a netip.AddrPort) tcpip.FullAddress {
	return tcpip.FullAddress{Addr: tcpip.AddrFrom4(a.Addr().As4()), Port: a.Port()}
}

func (h netstackHost) local() tcpip.FullAddress { return full(netip.AddrPortFrom(h.addr, 0)) }

func plainTCP(s traffic.Socket) error {
	if s != (traffic.Socket{}) {
		return errors.New("TCP with BBR or a DSCP needs the kernel; add -kernel")
	}
	return nil
}

func (h netstackHost) ListenTCP(s traffic.Socket) (net.Listener, error) {
	if err := plainTCP(s); err != nil {
		return nil, err
	}
	return gonet.ListenTCP(h.stack, h.local(), ipv4.ProtocolNumber)
}

func (h netstackHost) DialTCP(ctx context.Context, to netip.AddrPort, _ traffic.Socket) (net.Conn, error) {
	return gonet.DialTCPWithBind(ctx, h.stack, h.local(), full(to), ipv4.ProtocolNumber)
}

func (h netstackHost) ListenUDP(s traffic.Socket) (net.PacketConn, error) {
	var queue waiter.Queue
	socket, err := h.stack.NewEndpoint(udp.ProtocolNumber, ipv4.ProtocolNumber, &queue)
	if err != nil {
		return nil, wrap(err)
	}
	socket.SocketOptions().SetReceiveBufferSize(socketBuffer, true)
	return gonet.NewUDPConn(&queue, socket), errors.Join(wrap(socket.SetSockOptInt(tcpip.IPv4TOSOption, int(s.DSCP<<2))), wrap(socket.Bind(h.local())))
}
