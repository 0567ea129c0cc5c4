package traffic

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/shaper"
)

// startBBR streams over kernel TCP. The encoder follows the rate that the kernel paces at, smoothed
// over BBR's probing, and backs off by what the socket has not sent yet.
func startBBR(ctx context.Context, p Path, stream *Stream, most shaper.Rate) error {
	p.Congestion = "bbr"
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return err
	}
	receiver, sender := roles(p, client, server)
	tcp, ok := sender.(*net.TCPConn)
	if !ok {
		return errors.New("bbr is the kernel's; add -kernel")
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	pace := most / 4
	go every(ctx, FrameTime, func(now time.Time) {
		var info *unix.TCPInfo
		if raw.Control(func(fd uintptr) { info, _ = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }) != nil || info == nil {
			return
		}
		pace += (min(shaper.Rate(8*info.Pacing_rate), 2*most) - pace) / 8
		var b []byte
		for _, piece := range stream.capture(now, frameSize(min(pace.Times(0.9), most), shaper.Bytes(info.Notsent_bytes)), 1<<15) {
			b = append(binary.BigEndian.AppendUint16(b, piece.size), zeros[:piece.size]...)
			piece.put(b[len(b)-int(piece.size):])
		}
		_, _ = sender.Write(b) // fails only at the end
	})
	go func() {
		buf := make([]byte, 1<<16)
		for size := uint16(0); binary.Read(receiver, binary.BigEndian, &size) == nil; stream.receive(buf[:size], time.Now()) {
			if _, err := io.ReadFull(receiver, buf[:size]); err != nil {
				return
			}
		}
	}()
	return nil
}
