package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/lab/traffic"
)

// socketBuffer keeps a busy machine's late reads from passing for loss in the network.
const socketBuffer = 4 << 20

// Namespace is a network namespace with no name, so it ends with this process at the latest.
type Namespace struct {
	handle   netns.NsHandle
	programs programs
}

// NewNamespace makes one that has only its loopback, and routes both IP versions.
func NewNamespace() (*Namespace, error) {
	n := &Namespace{}
	err := elsewhere(func() (err error) {
		if n.handle, err = netns.New(); err != nil {
			return fmt.Errorf("making a network namespace needs root: %w", err)
		}
		return nil
	}, func(func()) error {
		lo, err := netlink.LinkByName("lo")
		if err != nil {
			return err
		}
		return errors.Join(netlink.LinkSetUp(lo), sysctl("ipv4/ip_forward", "1"), sysctl("ipv6/conf/all/forwarding", "1"),
			sysctl("ipv6/conf/default/accept_dad", "0"), sysctl("ipv4/tcp_no_metrics_save", "1"))
	})
	return n, err
}

// elsewhere runs f on a thread that enter has moved to another namespace. F may leave it early.
func elsewhere(enter func() error, f func(leave func()) error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	leave := sync.OnceFunc(func() {
		if err := netns.Set(home); err != nil {
			panic(err) // the thread would go on to run anything in the wrong namespace
		}
		home.Close()
		runtime.UnlockOSThread()
	})
	defer leave()
	if err := enter(); err != nil {
		return err
	}
	return f(leave)
}

func sysctl(name, value string) error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }

// Do runs f inside the namespace. Goroutines that f starts are outside it.
func (n *Namespace) Do(f func() error) error {
	return elsewhere(n.enter, func(func()) error { return f() })
}

func (n *Namespace) enter() error { return netns.Set(n.handle) }

// Sysctl sets a key under /proc/sys/net.
func (n *Namespace) Sysctl(name, value string) error {
	return n.Do(func() error { return sysctl(name, value) })
}

// Path names the namespace for other programs.
func (n *Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(n.handle)) }

// Start starts a program inside the namespace. It will not outlive this process.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	result := make(chan error)
	starter() <- func() { result <- n.Do(cmd.Start) }
	return <-result
}

// starter is a thread that never ends, since the kernel kills a program when the thread that started it does.
var starter = sync.OnceValue(func() chan<- func() {
	jobs := make(chan func())
	go func() {
		runtime.LockOSThread()
		for job := range jobs {
			job()
		}
	}()
	return jobs
})

// Close lets the namespace go.
func (n *Namespace) Close() {
	n.programs.close()
	n.handle.Close()
}

// Host returns one of the namespace's addresses for traffic.
func (n *Namespace) Host(addr netip.Addr) traffic.Host { return kernelHost{n, addr} }

type kernelHost struct {
	ns   *Namespace
	addr netip.Addr
}

func (h kernelHost) local() netip.AddrPort { return netip.AddrPortFrom(h.addr, 0) }

func (h kernelHost) control(s traffic.Socket) func(network, address string, c syscall.RawConn) error {
	return func(network, _ string, c syscall.RawConn) (err error) {
		level, option := unix.IPPROTO_IPV6, unix.IPV6_TCLASS
		if h.addr.Is4() {
			level, option = unix.IPPROTO_IP, unix.IP_TOS
		}
		if s.Congestion == "" {
			s.Congestion = "cubic"
		}
		return errors.Join(c.Control(func(descriptor uintptr) {
			fd := int(descriptor)
			if network[:3] == "tcp" {
				err = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, s.Congestion)
			} else {
				err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
			}
			err = errors.Join(err, unix.SetsockoptInt(fd, level, option, int(s.DSCP<<2|s.ECN)))
			if s.ECN != 0 {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVTOS, 1))
			}
		}), err)
	}
}

func (h kernelHost) ListenTCP(s traffic.Socket) (l net.Listener, err error) {
	config := net.ListenConfig{Control: h.control(s)}
	config.SetMultipathTCP(false)
	err = h.ns.Do(func() error {
		l, err = config.Listen(context.Background(), "tcp", h.local().String())
		return err
	})
	return l, err
}

func (h kernelHost) DialTCP(ctx context.Context, to netip.AddrPort, s traffic.Socket) (c net.Conn, err error) {
	err = elsewhere(h.ns.enter, func(leave func()) error {
		dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(h.local())}
		// Only the socket's birth needs the thread. Starting one for each handshake of a page would hold up the streams.
		dialer.Control = func(network, address string, c syscall.RawConn) error {
			leave()
			return h.control(s)(network, address, c)
		}
		c, err = dialer.DialContext(ctx, "tcp", to.String())
		return err
	})
	return c, err
}

func (h kernelHost) ListenUDP(s traffic.Socket) (c net.PacketConn, err error) {
	config := net.ListenConfig{Control: h.control(s)}
	err = h.ns.Do(func() error {
		c, err = config.ListenPacket(context.Background(), "udp", h.local().String())
		return err
	})
	return c, err
}
