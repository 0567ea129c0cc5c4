package tunnel

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

const (
	// maxSegments is the most that one read or one write carries. The kernel splits what has more.
	maxSegments = 128

	// A segment may be of any size, so each gets room for the largest; only the pages that are
	// used become resident. The odd stride keeps the buffers out of each other's cache sets.
	segmentStride = 65536 + 1600
)

// Port is the program's end of one direction. It belongs to one goroutine.
type Port struct {
	device
	// Writer puts packets back on their way.
	Writer

	tun      tun.Device
	arena    []byte
	buffers  [maxSegments][]byte
	sizes    [maxSegments]int
	segments [maxSegments][]byte
}

func openPort(name string, offload bool) (*Port, error) {
	var flags uint16
	if offload {
		flags = unix.IFF_VNET_HDR
	}
	dev, err := openDevice(name, flags)
	if err != nil {
		return nil, err
	}
	p := &Port{device: *dev}
	p.Writer = Writer{virtio: offload, joins: offload, writev: p.writev}
	// Outside the Go heap, the untouched pages do not count towards the collector's pacing.
	if p.arena, err = unix.Mmap(-1, 0, maxSegments*segmentStride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err == nil {
		_ = unix.Madvise(p.arena, unix.MADV_NOHUGEPAGE) // fails where there are no huge pages
		p.tun, err = tun.CreateTUNFromFile(dev.file, deviceMTU)
	}
	if err != nil {
		p.close()
		return nil, fmt.Errorf("setting up %s: %w; try offload = false", name, err)
	}
	for i := range p.buffers {
		p.buffers[i] = p.arena[i*segmentStride:][:segmentStride:segmentStride]
	}
	go func() {
		for range p.tun.Events() { // the library stalls unless they are read
		}
	}()
	return p, nil
}

// FD returns the descriptor to poll before Read.
func (p *Port) FD() int { return p.fd }

// Read returns the next packet, in segments if the kernel had joined several. They are valid until
// the next Read. The checksums of segments are good; those of a lone packet are as they came.
// An error costs one packet.
func (p *Port) Read() ([][]byte, error) {
	n, err := p.tun.Read(p.buffers[:], p.sizes[:], 0)
	if errors.Is(err, unix.EAGAIN) || n == 1 && isMulticast(p.buffers[0][:p.sizes[0]]) {
		return nil, nil
	}
	for i := range n {
		packet := p.buffers[i][:p.sizes[i]]
		classify.AddHop(packet) // the detour takes one
		mendZeroChecksum(packet)
		p.segments[i] = packet
	}
	return p.segments[:n], err
}

// isMulticast recognises what the kernel sends on any new device, such as MLD reports. The rules divert no multicast.
func isMulticast(packet []byte) bool {
	return len(packet) >= header.IPv6MinimumSize && (packet[0]>>4 == 6 && packet[ipv6.destAt] == 0xff || packet[0]>>4 == 4 && packet[ipv4.destAt] >= 224)
}

// mendZeroChecksum corrects a UDP checksum that the library computed as 0, which means "none"
// and gets an IPv6 packet dropped.
func mendZeroChecksum(packet []byte) {
	if len(packet) < 28 || packet[9] != unix.IPPROTO_UDP && packet[6] != unix.IPPROTO_UDP {
		return
	}
	var info classify.Info
	if !info.Parse(packet) || info.Protocol != classify.UDP || info.Transport == 0 {
		return
	}
	if udp := header.UDP(packet[info.Transport:]); udp.Checksum() == 0 && info.TransportSum(packet) == 0xffff {
		udp.SetChecksum(0xffff)
	}
}

// Heartbeat keeps the direction diverted for another second.
func (p *Port) Heartbeat() error { return p.single(heartbeatPacket) }

// writev never blocks, so it does not tell the Go scheduler.
func (p *Port) writev(parts []unix.Iovec) unix.Errno {
	_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(p.fd), uintptr(unsafe.Pointer(&parts[0])), uintptr(len(parts)))
	return errno
}

func (p *Port) close() {
	if p.tun != nil {
		p.tun.Close()
	}
	p.device.close()
	if p.arena != nil {
		_ = unix.Munmap(p.arena) // cannot fail for a whole mapping
	}
}
