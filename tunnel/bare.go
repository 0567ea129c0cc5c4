package tunnel

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

// A segment may be of any size, so each gets room for the largest; only the pages that are
// used become resident. The odd stride keeps the buffers out of each other's cache sets.
const segmentStride = 65536 + 1600

// bare is a device for IP packets without link headers, as a WAN without Ethernet has. wireguard/tun sets it up,
// agrees its offloads with the kernel, reads it and splits what the kernel has joined.
type bare struct {
	tun.Device
	arena   []byte
	buffers [maxSegments][]byte
	sizes   [maxSegments]int
	out     [1][]byte
}

// newBare takes a descriptor that still blocks, even if it fails. Go's poller would watch any other, and wake a second thread for each packet.
func newBare(fd int) (b *bare, err error) {
	b = &bare{}
	file := os.NewFile(uintptr(fd), clonePath)
	// Outside the Go heap, the untouched pages do not count towards the collector's pacing.
	b.arena, err = unix.Mmap(-1, 0, maxSegments*segmentStride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		file.Close()
		return nil, err
	}
	_ = unix.Madvise(b.arena, unix.MADV_NOHUGEPAGE) // fails where there are no huge pages
	for i := range b.buffers {
		b.buffers[i] = b.arena[i*segmentStride:][:segmentStride:segmentStride]
	}
	if b.Device, err = tun.CreateTUNFromFile(file, deviceMTU); err != nil {
		file.Close()
		_ = unix.Munmap(b.arena) // cannot fail for a whole mapping
		return nil, err
	}
	go func() {
		for range b.Events() { // the library stalls unless they are read
		}
	}()
	return b, nil
}

// read returns how many of the buffers it has filled. Without an error, none means that the device is empty.
func (b *bare) read() (packets int, err error) {
	packets, err = b.Read(b.buffers[:], b.sizes[:], 0)
	if errors.Is(err, unix.EAGAIN) {
		return 0, nil
	}
	return packets, err
}

func (b *bare) packet(n int) []byte {
	packet := b.buffers[n][:b.sizes[n]]
	mendZeroChecksum(packet)
	return packet
}

// mendZeroChecksum corrects a UDP checksum that the library has worked out as 0, which means "none" and gets an IPv6 packet dropped.
func mendZeroChecksum(packet []byte) {
	var info classify.Info
	if !info.Parse(packet) || info.Protocol != classify.UDP || info.Transport == 0 {
		return
	}
	if udp := header.UDP(packet[info.Transport:]); udp.Checksum() == 0 && info.TransportSum(packet) == 0xffff {
		udp.SetChecksum(0xffff)
	}
}

// writev is for a device without offloads, where each write is one packet in one part.
// With them the library would join packets, and let those overtake any of their flow that it cannot join.
func (b *bare) writev(parts []unix.Iovec) (errno unix.Errno) {
	b.out[0] = unsafe.Slice(parts[0].Base, parts[0].Len)
	if _, err := b.Write(b.out[:], 0); err != nil {
		return unix.EIO
	}
	return 0
}

func (b *bare) close() {
	b.Close()
	_ = unix.Munmap(b.arena)
}
