package testbed

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"sync"

	"confucius-gw/internal/lab/traffic"
)

// programs is what the hosts of one namespace have started, and must be rid of when it closes.
type programs struct {
	mu      sync.Mutex
	running []*Process
	dirs    []string
}

func (p *programs) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, process := range p.running {
		process.Kill()
	}
	for _, dir := range p.dirs {
		os.RemoveAll(dir)
	}
}

// These methods make a kernelHost a traffic.Desktop.

func (h kernelHost) Addr() netip.Addr { return h.addr }

func (h kernelHost) ListenLoopback() (net.Listener, error) {
	return kernelHost{h.ns, netip.AddrFrom4([4]byte{127, 0, 0, 1})}.ListenTCP(traffic.Socket{})
}

func (h kernelHost) TempDir() (string, error) {
	dir, err := os.MkdirTemp("", "confucius-lab")
	if err != nil {
		return "", err
	}
	p := &h.ns.programs
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dirs = append(p.dirs, dir)
	return dir, nil
}

func (h kernelHost) Run(ctx context.Context, cmd *exec.Cmd) error {
	process, err := h.launch(ctx, cmd)
	if err != nil {
		return err
	}
	select {
	case <-process.exited:
		return fmt.Errorf("%s ended early (%v):\n%s", cmd.Path, cmd.ProcessState, process.Log())
	case <-ctx.Done():
		process.Kill()
		return nil
	}
}

// launch holds the lock throughout, so that the namespace cannot close under a program that is starting.
func (h kernelHost) launch(ctx context.Context, cmd *exec.Cmd) (*Process, error) {
	p := &h.ns.programs
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	process, err := h.ns.Launch(cmd)
	if err == nil {
		p.running = append(p.running, process)
	}
	return process, err
}
