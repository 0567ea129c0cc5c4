package testbed

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/host/poll"
	"confucius-gw/shaper"
)

// onLink runs f on one of the namespace's interfaces.
func (n *Namespace) onLink(name string, f func(netlink.Link) error) error {
	return n.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			err = f(link)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

func (n *Namespace) add(link netlink.Link) error {
	return n.Do(func() error { return netlink.LinkAdd(link) })
}

// Cable joins two namespaces with a veth pair.
func (n *Namespace) Cable(name string, peer *Namespace, peerName string) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = name, peerName, netlink.NsFd(peer.handle)
	return n.add(veth)
}

// Up gives an interface addresses and brings it up.
func (n *Namespace) Up(name string, prefixes ...string) error {
	return n.onLink(name, func(link netlink.Link) error {
		for _, prefix := range prefixes {
			addr, err := netlink.ParseAddr(prefix)
			if err != nil {
				return err
			}
			if err := netlink.AddrAdd(link, addr); err != nil {
				return err
			}
		}
		return netlink.LinkSetUp(link)
	})
}

// Route adds a route through an interface. The gateway may be empty.
func (n *Namespace) Route(name, prefix, gateway string) error {
	return n.onLink(name, func(link netlink.Link) error {
		_, dst, err := net.ParseCIDR(prefix)
		if err != nil {
			return err
		}
		return netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: dst, Gw: net.ParseIP(gateway)})
	})
}

// setFirstWindow sets TCP's first window on every route of an interface.
func (n *Namespace) setFirstWindow(name string, packets int) error {
	return n.onLink(name, func(link netlink.Link) error {
		routes, err := netlink.RouteList(link, netlink.FAMILY_ALL)
		for _, route := range routes {
			route.InitCwnd, route.Flags = packets, 0
			err = errors.Join(err, netlink.RouteReplace(&route))
		}
		return err
	})
}

// bridge makes a bridge of the given ports, and brings it all up.
func (n *Namespace) bridge(name string, ports ...string) error {
	snooping := false
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	errs := []error{n.add(bridge), n.Up(name)}
	for _, port := range ports {
		errs = append(errs, n.onLink(port, func(link netlink.Link) error { return netlink.LinkSetMaster(link, bridge) }), n.Up(port))
	}
	return errors.Join(errs...)
}

// openDevice makes a plain device of the kind IFF_TUN or IFF_TAP, and returns its descriptor.
func (n *Namespace) openDevice(name string, kind uint16) (fd int, err error) {
	err = n.Do(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err != nil {
			return err
		}
		request.SetUint16(kind | unix.IFF_NO_PI)
		return unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	})
	return fd, errors.Join(err, n.onLink(name, func(link netlink.Link) error { return netlink.LinkSetTxQLen(link, 10000) }))
}

// delayLine joins two namespaces by a bare-IP link of the given name, with a wire each way.
func (n *Network) delayLine(name string, near, far *Namespace) error {
	nearFD, err1 := near.openDevice(name, unix.IFF_TUN)
	farFD, err2 := far.openDevice(name, unix.IFF_TUN)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	n.undo = append(n.undo, func() {
		unix.Close(nearFD)
		unix.Close(farFD)
	})
	return errors.Join(n.carry(n.down, farFD, nearFD), n.carry(n.up, nearFD, farFD))
}

func (n *Network) carry(w *wire, from, to int) error {
	return n.pump([2]int{from, poll.None}, func(_ int, raw []byte) { w.put(raw, poll.Now()) }, func() shaper.Instant {
		return w.deliver(poll.Now(), writer(to))
	})
}

func writer(fd int) func([]byte) {
	return func(raw []byte) { _, _ = unix.Write(fd, raw) } // a loss like any other
}

// pump reads up to two devices on a thread of its own, until the network is closed. It calls turn after each read, and when that says.
func (n *Network) pump(from [2]int, take func(which int, raw []byte), turn func() shaper.Instant) error {
	waiter, err := poll.NewWaiter()
	if err != nil {
		return err
	}
	stop, stopped := make(chan struct{}, 1), make(chan struct{})
	n.undo = append(n.undo, func() {
		stop <- struct{}{}
		waiter.Wake()
		<-stopped
		waiter.Close()
	})
	go func() {
		defer poll.Pin()()
		buf := make([]byte, 1<<16)
		for len(stop) == 0 {
			for which, state := range waiter.Wait(from, min(turn().Sub(poll.Now()), time.Second)) {
				for state == poll.Readable {
					n, err := unix.Read(from[which], buf)
					if err != nil {
						break
					}
					take(which, buf[:n])
				}
			}
		}
		close(stopped)
	}()
	return nil
}
