package testbed

import (
	"errors"
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The ends of the VPN, on its inside.
var vpnClient, vpnServer = netip.MustParseAddr("10.8.0.2"), netip.MustParseAddr("10.8.0.1")

// equipClients gives the clients what the spec asks for.
func (n *Network) equipClients(spec *Spec) error {
	var errs []error
	for i, client := range n.Clients {
		if spec.Client(i).NoTimestamps {
			errs = append(errs, client.Sysctl("ipv4/tcp_timestamps", "0"))
		}
	}
	if n.vpn = spec.VPN; n.vpn {
		seen := netip.MustParseAddr(WAN4)
		if spec.System.Linux() { // it has no NAT
			seen = ClientAddr(0)
		}
		errs = append(errs, n.Clients[0].tunnel(ClientAddr(0), ServerAddr(0), vpnClient), n.Servers.tunnel(ServerAddr(0), seen, vpnServer))
	}
	return errors.Join(errs...)
}

// tunnel makes one end of the VPN. It is VXLAN on one port, since every kernel here has that, and is as closed to the gateway as a cipher.
func (n *Namespace) tunnel(local, remote, inside netip.Addr) error {
	const port = 51820
	link := &netlink.Vxlan{LinkAttrs: netlink.NewLinkAttrs(), VxlanId: 1, SrcAddr: local.AsSlice(), Group: remote.AsSlice(), Port: port, PortLow: port, PortHigh: port + 1}
	link.Name, link.MTU = "vpn", 1450
	// IPv6 would have the server speak first, and NAT would then give the client another port.
	return errors.Join(n.add(link), n.Sysctl("ipv6/conf/vpn/disable_ipv6", "1"), n.checksumInFull("vpn"), n.Up("vpn", inside.String()+"/24"))
}

// checksumInFull turns off an interface's checksum offload. NAT spoils a tunnel's checksum while the one inside is unfinished.
func (n *Namespace) checksumInFull(name string) error {
	return n.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		request := struct { // an ifreq that points to an ethtool_value
			name  [unix.IFNAMSIZ]byte
			value *[2]uint32
			_     [16]byte
		}{value: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
		copy(request.name[:], name)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
		return nil
	})
}
