package lanhost

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/internal/observe/status"
)

// Asker sends ARP and neighbour solicitations straight to a device, which answers them whatever its firewall. It needs CAP_NET_RAW.
type Asker struct {
	fd      int
	arp     *os.File         // of fd
	adverts *icmp.PacketConn // nil without IPv6

	links atomic.Pointer[links]
	stale chan struct{}
}

// NewAsker opens the sockets. Serve closes them.
func NewAsker() (*Asker, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(networkOrder(unix.ETH_P_ARP)))
	if err != nil {
		return nil, fmt.Errorf("no packet socket: %w", err)
	}
	a := &Asker{fd: fd, arp: os.NewFile(uintptr(fd), "arp"), stale: make(chan struct{}, 1)}
	first := readLinks("")
	first.read = time.Time{} // it lacks the WAN's bridge
	a.links.Store(first)
	if adverts, err := icmp.ListenPacket("ip6:ipv6-icmp", "::"); err == nil {
		var only ipv6.ICMPFilter
		only.SetAll(true)
		only.Accept(ipv6.ICMPTypeNeighborAdvertisement)
		_ = adverts.IPv6PacketConn().SetICMPFilter(&only) // it only saves work
		a.adverts = adverts
	}
	return a, nil
}

// CheckAsking returns Unasked's hint if this process may not ask, or nil.
func CheckAsking() *status.Problem {
	a, err := NewAsker()
	if err != nil {
		return Unasked(err)
	}
	a.close()
	return nil
}

// Unasked says what is lost when NewAsker has failed.
func Unasked(cause error) *status.Problem {
	return &status.Problem{
		ID: status.WiFiTCPOnly, Message: fmt.Sprintf("devices' Wi-Fi is followed only for TCP, not for QUIC or VPNs (%v)", cause),
		Remedy: "give the gateway CAP_NET_RAW, as with docker's --cap-add NET_RAW",
	}
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// Ask sends one question, and never waits. Without a link it goes to the bridge that has the WAN. One that cannot be sent is one without an answer.
func (a *Asker) Ask(addr netip.Addr, mac [6]byte, link int) {
	known := a.links.Load()
	if time.Since(known.read) > staleAfter {
		select {
		case a.stale <- struct{}{}:
		default:
		}
	}
	from := known.byIndex[link]
	if from == nil || mac == [6]byte{} {
		return
	}
	to := unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ARP), Ifindex: from.index, Halen: uint8(len(mac))}
	copy(to.Addr[:], mac[:])
	var room [header.IPv6MinimumSize + solicitationSize]byte
	var packet []byte
	if addr.Is4() {
		packet = from.request(room[:], addr, mac)
	} else if from.local6.IsValid() {
		packet, to.Protocol = from.solicitation(room[:], addr), networkOrder(unix.ETH_P_IPV6)
	}
	if packet != nil {
		_ = unix.Sendto(a.fd, packet, unix.MSG_DONTWAIT, &to)
	}
}

// Serve reports each answer until ctx ends. Wan names the interface that is being shaped. Ask must not be called afterwards.
func (a *Asker) Serve(ctx context.Context, wan func() string, answered func(netip.Addr)) {
	var readers sync.WaitGroup
	defer readers.Wait()
	defer a.close()
	readers.Go(func() { listen(a.arp.Read, replyFrom, answered) })
	if a.adverts != nil {
		read := func(b []byte) (int, error) {
			n, _, err := a.adverts.ReadFrom(b)
			return n, err
		}
		readers.Go(func() { listen(read, advertFrom, answered) })
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.stale:
			a.links.Store(readLinks(wan()))
		}
	}
}

func (a *Asker) close() {
	a.arp.Close()
	if a.adverts != nil {
		a.adverts.Close()
	}
}

func listen(read func([]byte) (int, error), parse func([]byte) (netip.Addr, bool), answered func(netip.Addr)) {
	for buffer := make([]byte, 128); ; {
		n, err := read(buffer)
		if errors.Is(err, os.ErrClosed) || errors.Is(err, net.ErrClosed) {
			return
		}
		if addr, ok := parse(buffer[:max(n, 0)]); ok {
			answered(addr)
		}
	}
}
