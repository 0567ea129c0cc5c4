package tunnel

import (
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/internal/frame"
)

// readSize holds the largest packet of either IP version, with all that comes before it.
const readSize = frame.OffloadSize + frame.MaxLink + header.IPv6MinimumSize + 65535

// Port is the program's end of one direction. It belongs to one goroutine.
type Port struct {
	// Writer puts packets back on their way.
	Writer

	device *device
	beats  *device
	beat   []byte
	buffer []byte
	packet frame.Packet
}

// newPort reads from one device and writes to another, usually the same.
func newPort(s side, from, to, beats *device, answered *answered) *Port {
	p := &Port{device: from, beats: beats, beat: heartbeatPacket(beats, s)}
	p.Writer = Writer{
		virtio: to.offload, joinsTCP: to.offload, joinsUDP: to.offload && splitsUDPForTunnels(), answered: answered, download: s == downloadSide,
		needsLink: to.frames,
		// It never blocks, so it does not tell the Go scheduler.
		writev: func(parts []unix.Iovec) unix.Errno {
			_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(to.fd), uintptr(unsafe.Pointer(&parts[0])), uintptr(len(parts)))
			return errno
		},
	}
	if from.frames {
		p.links, p.buffer = frame.NewBook(), make([]byte, readSize)
	}
	if to.bare != nil && !to.offload {
		p.writev = to.bare.writev
	}
	return p
}

// FD returns the descriptor to poll before reading.
func (p *Port) FD() int { return p.device.fd }

// Receive reads once, and reports whether the device had anything. It hands take the IP packets: several if the kernel had joined
// them, and none for a frame that has none, which goes straight back. Take must copy what it keeps. An error costs one packet.
func (p *Port) Receive(take func(*frame.Packet)) (read bool, err error) {
	if p.device.bare != nil {
		return p.receiveBare(take)
	}
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(p.device.fd), uintptr(unsafe.Pointer(&p.buffer[0])), readSize)
	if errno == unix.EAGAIN {
		return false, nil
	} else if errno != 0 {
		return false, errno
	}
	var virtio [frame.OffloadSize]byte
	raw := p.buffer[:min(n, readSize)]
	if p.device.offload {
		raw = raw[copy(virtio[:], raw):]
	}
	if p.isOwn(raw) {
		return true, nil
	}
	link := &p.packet.Envelope.Link
	var isIP bool
	if p.packet.Data, isIP = link.Open(raw); !isIP {
		return true, p.unopened(frame.ReadOffload(virtio[:], 0), raw)
	}
	p.links.Note(p.packet.Data, link)
	offload := frame.ReadOffload(virtio[:], link.Size())
	return true, offload.Split(&p.packet, take)
}

func (p *Port) receiveBare(take func(*frame.Packet)) (read bool, err error) {
	segments, err := p.device.bare.read()
	for n := range segments {
		// The library has worked out each segment's checksum. A lone packet may have come with its own.
		p.packet.Data, p.packet.Verified = p.device.bare.packet(n), segments > 1
		if !p.isOwn(p.packet.Data) {
			take(&p.packet)
		}
	}
	return segments > 0, err
}

// isOwn recognises what the kernel or a DHCP client sends on any new device, which must not reach the WAN. The rules divert no multicast.
func (p *Port) isOwn(raw []byte) bool {
	switch {
	case len(raw) < header.IPv4MinimumSize:
		return true
	case p.device.frames:
		return raw[0]&frame.GroupBit != 0
	case raw[0]>>4 == 6:
		return len(raw) < header.IPv6MinimumSize || raw[ipv6.destAt] == 0xff
	}
	return raw[0]>>4 != 4 || raw[ipv4.destAt] >= 224
}

// Read returns the next packet, in segments if the kernel had joined several. They are valid until
// the next Read. The checksums of segments are good; those of a lone packet are as they came.
// An error costs one packet. Receive does less work.
func (p *Port) Read() (packets [][]byte, err error) {
	_, err = p.Receive(func(packet *frame.Packet) {
		packets = append(packets, slices.Clone(packet.Data))
		packet.Envelope.Sum.Finish(packets[len(packets)-1])
	})
	return packets, err
}

// Heartbeat keeps the direction diverted for another second.
func (p *Port) Heartbeat() error {
	if _, _, errno := unix.RawSyscall(unix.SYS_WRITE, uintptr(p.beats.fd), uintptr(unsafe.Pointer(&p.beat[0])), uintptr(len(p.beat))); errno != 0 {
		return errno
	}
	return nil
}
