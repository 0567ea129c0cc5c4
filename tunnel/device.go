package tunnel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	devicePrefix = "cgw"
	clonePath    = "/dev/net/tun"

	// deviceQueue is how many packets may wait for the program: 25 ms of a gigabit without offloads.
	deviceQueue = 2048
	deviceMTU   = 65500 // so that the WAN's own MTU never matters

	// maxSegments is the most that one read or one write carries. The kernel splits what has more.
	maxSegments = 128

	addrGenModeNone = 1
)

// deviceName fits any WAN's name into the 15 bytes allowed.
func deviceName(role, wan string) string {
	if name := devicePrefix + role + "-" + wan; len(name) < unix.IFNAMSIZ {
		return name
	}
	return fmt.Sprintf("%s%s-%08x", devicePrefix, role, crc32.ChecksumIEEE([]byte(wan)))
}

// device is a TUN device that lasts as long as its descriptor.
type device struct {
	name    string
	index   int
	fd      int
	frames  bool  // it is in TAP mode
	offload bool  // each read and write has a virtio header
	bare    *bare // nil unless it carries a WAN's packets without link headers
	hooks   []hook
}

// hook is where a device has a tc filter.
type hook uint32

const (
	written hook = netlink.HANDLE_MIN_INGRESS // sees what the program writes
	sent    hook = netlink.HANDLE_MIN_EGRESS  // sees what it would read
)

// CheckTUN says what to do if TUN devices cannot be had.
func CheckTUN() error {
	fd, err := openClone()
	if err == nil {
		unix.Close(fd)
	}
	return err
}

func openClone() (int, error) {
	fd, err := unix.Open(clonePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EACCES) {
		return 0, fmt.Errorf("/dev/net/tun: %w: run as root, or give it its usual mode with `chmod 666 /dev/net/tun`", err)
	}
	if err != nil {
		return 0, fmt.Errorf("/dev/net/tun: %w: run `modprobe tun`, or give Docker --device /dev/net/tun", err)
	}
	return fd, nil
}

// cargo is what a device carries.
type cargo int

const (
	onlyHeartbeats cargo = iota
	barePackets
	wholeFrames
)

func openDevice(name string, carries cargo, offload bool) (dev *device, err error) {
	dev = &device{name: name, frames: carries == wholeFrames, offload: offload}
	dev.fd, err = create(name, dev.frames, offload)
	if errors.Is(err, unix.EBUSY) {
		return nil, ErrBusy
	} else if err != nil {
		return nil, fmt.Errorf("creating %s: %w", name, err)
	}
	if carries == barePackets {
		dev.bare, err = newBare(dev.fd)
	} else if offload {
		if err = agreeOffloads(dev.fd); err != nil {
			dev.close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("setting up %s: %w; try offload = false", name, err)
	}
	if err := dev.configure(); err != nil {
		dev.close()
		return nil, fmt.Errorf("setting up %s: %w", name, err)
	}
	return dev, nil
}

// create returns the descriptor of a new device.
func create(name string, frames, offload bool) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	fd, err := openClone()
	if err != nil {
		return 0, err
	}
	var flags uint16 = unix.IFF_TUN
	if frames {
		flags = unix.IFF_TAP
	}
	if offload {
		flags |= unix.IFF_VNET_HDR
	}
	request.SetUint16(flags | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
	}
	return fd, err
}

// agreeOffloads does for a device of frames what wireguard/tun does for a bare one.
func agreeOffloads(fd int) error {
	const tcp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	if err := unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, tcp); err != nil {
		return err
	}
	_ = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, tcp|unix.TUN_F_USO4|unix.TUN_F_USO6) // before Linux 6.2, UDP comes packet by packet
	return nil
}

func (dev *device) configure() error {
	link, err := netlink.LinkByName(dev.name)
	if err != nil {
		return err
	}
	dev.index = link.Attrs().Index
	if err := netlink.LinkSetIP6AddrGenMode(link, addrGenModeNone); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return err
	}
	noQueue := netlink.QdiscAttrs{LinkIndex: dev.index, Parent: netlink.HANDLE_ROOT}
	return errors.Join(
		unix.SetNonblock(dev.fd, true),
		netlink.LinkSetARPOff(link),
		netlink.LinkSetMulticastOff(link),
		netlink.LinkSetMTU(link, deviceMTU),
		netlink.LinkSetTxQLen(link, deviceQueue),
		netlink.LinkSetGSOMaxSegs(link, maxSegments),
		netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: noQueue, QdiscType: "noqueue"}),
		netlink.LinkSetUp(link),
	)
}

// redirect sends whatever passes a hook to target. Unlike a chain of nftables, a filter is no part of a saved ruleset.
func (dev *device) redirect(at hook, how netlink.MirredAct, target int) (err error) {
	if dev.hooks = append(dev.hooks, at); len(dev.hooks) == 1 {
		err = netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
			LinkIndex: dev.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
		}})
	}
	action := netlink.NewMirredAction(target)
	if action.MirredAction = how; err == nil {
		err = netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: dev.index, Parent: uint32(at), Priority: 1, Protocol: unix.ETH_P_ALL},
			Actions:     []netlink.Action{action},
		})
	}
	if err != nil {
		return fmt.Errorf("the kernel refused a tc redirect (%w): run `modprobe -a sch_ingress cls_u32 act_mirred`, or use a kernel that has them", err)
	}
	return nil
}

// check reports a device that someone has deleted or disabled.
func (dev *device) check() error {
	link, err := netlink.LinkByIndex(dev.index)
	if err != nil {
		return fmt.Errorf("%s: %w", dev.name, err)
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		return fmt.Errorf("%s was set down", dev.name)
	}
	for _, at := range dev.hooks {
		filters, err := retried(func() ([]netlink.Filter, error) { return netlink.FilterList(link, uint32(at)) })
		if err != nil || len(filters) == 0 {
			return errors.Join(fmt.Errorf("%s lost its redirect", dev.name), err)
		}
	}
	return nil
}

// overruns asks for the statistics alone, and on a socket that stays open. They are read every second.
func (dev *device) overruns(route *mdnetlink.Conn) (uint64, error) {
	const txDropped = 7 * 8                                                         // in struct rtnl_link_stats64
	request := binary.NativeEndian.AppendUint32(make([]byte, 4), uint32(dev.index)) // struct if_stats_msg
	request = binary.NativeEndian.AppendUint32(request, 1<<(unix.IFLA_STATS_LINK_64-1))
	answers, err := route.Execute(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_GETSTATS, Flags: mdnetlink.Request}, Data: request})
	at := len(request) + unix.SizeofRtAttr + txDropped
	if err != nil || len(answers) == 0 || len(answers[0].Data) < at+8 {
		return 0, err
	}
	return binary.NativeEndian.Uint64(answers[0].Data[at:]), nil
}

func (dev *device) close() {
	if dev.bare != nil {
		dev.bare.close()
	} else {
		unix.Close(dev.fd)
	}
}
