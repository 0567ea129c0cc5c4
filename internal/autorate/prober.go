package autorate

import (
	"context"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	probeEvery   = 200 * time.Millisecond
	probeTimeout = 2 * time.Second // so at most ten are under way
)

// Prober opens and closes TCP connections to the hosts that the config names, one at a time in
// turn. It reads nothing itself: the taps see the handshakes pass. The zero value is ready.
type Prober struct {
	last    time.Time
	turn    int
	pending sync.WaitGroup
}

// Probe starts a probe through the given interface, if one is due.
func (p *Prober) Probe(ctx context.Context, targets []string, wan string) {
	if len(targets) == 0 || time.Since(p.last) < probeEvery-Tick/2 {
		return
	}
	p.last, p.turn = time.Now(), (p.turn+1)%len(targets)
	target := targets[p.turn]
	dialer := net.Dialer{Timeout: probeTimeout, Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { _ = unix.BindToDevice(int(fd), wan) }) // or else the routes choose
	}}
	p.pending.Go(func() {
		if conn, err := dialer.DialContext(ctx, "tcp", target); err == nil {
			conn.Close()
		}
	})
}

// Wait returns when no probe is under way.
func (p *Prober) Wait() { p.pending.Wait() }
