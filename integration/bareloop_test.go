package integration

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"confucius-gw/classify"
	"confucius-gw/tunnel"
)

// bareLoopVariable turns the test binary into the bare loop.
const bareLoopVariable = "CONFUCIUS_BARE_LOOP"

// bareLoop is the ceiling of this design: the same detour, and nothing between wireguard/tun's Read and Write.
func bareLoop() {
	detour, err := tunnel.Open("wan", true)
	if err != nil {
		panic(err)
	}
	for _, port := range []*tunnel.Port{detour.Download, detour.Upload} {
		go copyPackets(port.FD())
	}
	for said := false; errors.Join(detour.Download.Heartbeat(), detour.Upload.Heartbeat()) == nil; said = true {
		if !said {
			fmt.Println("msg=shaping")
		}
		time.Sleep(250 * time.Millisecond)
	}
	os.Exit(1)
}

// copyPackets reads until the device is empty, then writes in one batch.
func copyPackets(fd int) {
	const offset, batch = 16, 128
	own, err := unix.Dup(fd)
	if err != nil || unix.SetNonblock(fd, false) != nil {
		panic(err)
	}
	device, err := tun.CreateTUNFromFile(os.NewFile(uintptr(own), "tun"), 65535)
	if err != nil || unix.SetNonblock(fd, true) != nil {
		panic(err)
	}
	go func() {
		for range device.Events() {
		}
	}()
	buffers, packets, sizes := make([][]byte, 2*batch), make([][]byte, 2*batch), make([]int, 2*batch)
	for i := range buffers {
		buffers[i] = make([]byte, offset+65535)
	}
	for {
		n := 0
		for err = nil; err == nil && n < batch; {
			var more int
			more, err = device.Read(buffers[n:], sizes[n:], offset)
			n += more
		}
		if n == 0 {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, -1)
			continue
		}
		for i := range n {
			packets[i] = buffers[i][:offset+sizes[i]]
			classify.AddHop(packets[i][offset:])
		}
		_, _ = device.Write(packets[:n], offset) // a loss like any other
	}
}
