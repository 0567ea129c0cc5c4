package tunnel

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

const (
	devicePrefix = "cgw"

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
	frames  bool // it is in TAP mode
	offload bool // each read and write has a virtio header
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
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EACCES) {
		return 0, fmt.Errorf("/dev/net/tun: %w: run as root, or give it its usual mode with `chmod 666 /dev/net/tun`", err)
	}
	if err != nil {
		return 0, fmt.Errorf("/dev/net/tun: %w: run `modprobe tun`, or give Docker --device /dev/net/tun", err)
	}
	return fd, nil
}

func openDevice(name string, frames, offload bool) (dev *device, err error) {
	dev = &device{name: name, frames: frames, offload: offload}
	if offload && !frames {
		dev.fd, err = createTUN(name)
	} else {
		dev.fd, err = createOwn(name, frames, offload)
	}
	if errors.Is(err, unix.EBUSY) {
		return nil, ErrBusy
	} else if err != nil {
		return nil, fmt.Errorf("creating %s: %w", name, err)
	}
	if err := dev.configure(); err != nil {
		dev.close()
		return nil, fmt.Errorf("setting up %s: %w", name, err)
	}
	return dev, nil
}

// createTUN has wireguard/tun make a device and agree its offloads with the kernel. The device lives on in a descriptor of our own,
// since Go's poller watches the library's, and would wake a second thread for each packet.
func createTUN(name string) (fd int, err error) {
	if err := CheckTUN(); err != nil {
		return 0, err
	}
	if _, err := netlink.LinkByName(name); err == nil { // the library would attach to one that exists
		return 0, unix.EBUSY
	}
	made, err := tun.CreateTUN(name, deviceMTU)
	if err != nil {
		return 0, fmt.Errorf("%w; try offload = false", err)
	}
	go func() {
		for range made.Events() { // its goroutines end only if these are read
		}
	}()
	defer made.Close()
	raw, err := made.File().SyscallConn()
	if err != nil {
		return 0, err
	}
	if failed := raw.Control(func(theirs uintptr) { fd, err = unix.FcntlInt(theirs, unix.F_DUPFD_CLOEXEC, 0) }); failed != nil {
		return 0, failed
	}
	return fd, err
}

// createOwn makes the devices that wireguard/tun cannot: those in TAP mode, and those without offloads.
func createOwn(name string, frames, offload bool) (int, error) {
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
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	if err == nil && offload {
		err = agreeOffloads(fd)
	}
	if err != nil {
		unix.Close(fd)
	}
	return fd, err
}

func agreeOffloads(fd int) error {
	const tcp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	if err := unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, tcp); err != nil {
		return fmt.Errorf("%w; try offload = false", err)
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

func (dev *device) overruns() (uint64, error) {
	link, err := netlink.LinkByIndex(dev.index)
	if err != nil || link.Attrs().Statistics == nil {
		return 0, err
	}
	return link.Attrs().Statistics.TxDropped, nil
}

func (dev *device) close() { unix.Close(dev.fd) }
