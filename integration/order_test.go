package integration

import (
	"context"
	bin "encoding/binary"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

const (
	numberedSize = 100

	// Datagrams that go back to back are swapped by the smallest slip.
	numberedBurst = 8
	numberedEvery = 2 * time.Millisecond
)

// order counts numbered datagrams, and those that came after a later one or twice.
type order struct{ received, late atomic.Int64 }

func (o *order) String() string {
	return fmt.Sprintf("%d datagrams, %d out of order", o.received.Load(), o.late.Load())
}

func (o *order) kept() bool { return o.received.Load() > 0 && o.late.Load() == 0 }

// numberedBothWays sends numbered datagrams until ctx ends. It uses IPv6, where a flap does not lose a NAT entry.
func (h *home) numberedBothWays(ctx context.Context, workers *sync.WaitGroup) (down, up *order) {
	path := h.Path6(3, 3)
	client, err1 := path.Client.ListenUDP(traffic.Socket{})
	server, err2 := path.Server.ListenUDP(traffic.Socket{})
	must(h.t, errors.Join(err1, err2))
	context.AfterFunc(ctx, func() { _ = errors.Join(client.Close(), server.Close()) })
	h.pinNeighbours()
	down, up = new(order), new(order)
	workers.Go(func() { down.check(client) })
	workers.Go(func() { up.check(server) })
	workers.Go(func() { sendNumbered(ctx, server, client.LocalAddr()) })
	workers.Go(func() { sendNumbered(ctx, client, server.LocalAddr()) })
	return down, up
}

// pinNeighbours keeps the WAN's two ends from looking for each other over IPv6. Linux holds packets while it looks,
// and fresh ones from another CPU overtake them as it lets them go, with or without a gateway.
// Setting the WAN down undoes it.
func (h *home) pinNeighbours() {
	pin := func(on *testbed.Namespace, address string, of *testbed.Namespace) {
		h.sh(on, "ip neigh replace "+address+" dev wan nud permanent lladdr "+h.link(of, "wan").HardwareAddr.String())
	}
	pin(h.ISP, testbed.WAN6, h.Gateway)
	pin(h.Gateway, testbed.ISP6, h.ISP)
}

// sendNumbered stays on one CPU, as the kernel keeps order only within each CPU's queue.
func sendNumbered(ctx context.Context, from net.PacketConn, to net.Addr) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	one.Set(0)
	_ = errors.Join(unix.SchedGetaffinity(0, &all), unix.SchedSetaffinity(0, &one))
	for buf, n := make([]byte, numberedSize), uint64(1); n%numberedBurst != 0 || traffic.Sleep(ctx, numberedEvery); n++ {
		bin.BigEndian.PutUint64(buf, n)
		_, _ = from.WriteTo(buf, to) // fails while the link is down
	}
	_ = unix.SchedSetaffinity(0, &all)
}

func (o *order) check(conn net.PacketConn) {
	for buf, latest := make([]byte, numberedSize), uint64(0); ; o.received.Add(1) {
		if _, _, err := conn.ReadFrom(buf); err != nil {
			return
		}
		if n := bin.BigEndian.Uint64(buf); n <= latest {
			o.late.Add(1)
		} else {
			latest = n
		}
	}
}
