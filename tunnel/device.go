package tunnel

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	devicePrefix = "cgw"

	// deviceQueue is how many packets may wait for the program: 25 ms of a gigabit without offloads.
	deviceQueue = 2048
	deviceMTU   = 65535 // so that the WAN's own MTU never matters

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
	name      string
	index     int
	fd        int
	file      *os.File
	redirects bool
}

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

func openDevice(name string, flags uint16) (*device, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := openClone()
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_TUN_EXCL | flags)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		if errors.Is(err, unix.EBUSY) {
			return nil, ErrBusy
		}
		return nil, fmt.Errorf("creating %s: %w", name, err)
	}
	// The descriptor still blocks, so Go leaves it out of its poller, which would wake for every packet.
	dev := &device{name: name, fd: fd, file: os.NewFile(uintptr(fd), name)}
	if err := dev.configure(); err != nil {
		dev.close()
		return nil, fmt.Errorf("setting up %s: %w", name, err)
	}
	return dev, nil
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
		netlink.LinkSetMTU(link, deviceMTU),
		netlink.LinkSetTxQLen(link, deviceQueue),
		netlink.LinkSetGSOMaxSegs(link, maxSegments),
		netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: noQueue, QdiscType: "noqueue"}),
		netlink.LinkSetUp(link),
	)
}

// openRedirect makes a device that nobody reads: whatever is sent to it is redirected to target.
func openRedirect(name string, how netlink.MirredAct, target int) (*device, error) {
	dev, err := openDevice(name, 0)
	if err != nil {
		return nil, err
	}
	dev.redirects = true
	action := netlink.NewMirredAction(target)
	action.MirredAction = how
	err = netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: dev.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}})
	if err == nil {
		err = netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: dev.index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 1, Protocol: unix.ETH_P_ALL},
			Actions:     []netlink.Action{action},
		})
	}
	if err != nil {
		dev.close()
		return nil, fmt.Errorf("the kernel refused a tc redirect (%w): run `modprobe -a sch_ingress cls_u32 act_mirred`, or use a kernel that has them", err)
	}
	return dev, nil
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
	if dev.redirects {
		filters, err := retried(func() ([]netlink.Filter, error) { return netlink.FilterList(link, netlink.HANDLE_MIN_EGRESS) })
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

func (dev *device) close() { dev.file.Close() }
