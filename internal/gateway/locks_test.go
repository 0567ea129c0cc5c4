package gateway

import (
	"context"
	"sync"
	"testing"
	"time"

	"confucius-gw/conf"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

// stall is a call to the host that hangs.
type stall struct {
	reached func()
	over    chan struct{}
}

func (s *stall) hang() {
	s.reached()
	<-s.over
}

// stuckDetour hangs in one of its methods.
type stuckDetour struct {
	*stall
	in string
}

func (d stuckDetour) call(name string) {
	if name == d.in {
		d.hang()
	}
}

func (d stuckDetour) Site() tunnel.Site { return tunnel.Site{} }
func (d stuckDetour) Close()            { d.call("Close") }

func (d stuckDetour) Multicast() (shaper.Bytes, error) { return 0, nil }
func (d stuckDetour) Spare(tunnel.Local) error         { return nil }

func (d stuckDetour) Withdraw() error {
	d.call("Withdraw")
	return nil
}

func (d stuckDetour) Missed() (download, upload tunnel.Missed, err error) {
	d.call("Missed")
	return download, upload, nil
}

func TestAutoAndReloadsWaitForNoFileOrKernelCall(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", t.TempDir())
	for _, in := range []string{"a lease file", "Missed", "Withdraw", "Close"} {
		reached := make(chan struct{})
		s := &stall{reached: sync.OnceFunc(func() { close(reached) }), over: make(chan struct{})}
		detour := stuckDetour{s, in}
		g, err := start(func() (conf.Config, error) { return conf.Default(), nil }, "", func([]string) (names, error) {
			detour.call("a lease file")
			return names{}, nil
		})
		if err != nil {
			t.Fatal(err)
		}
		g.attach(detour, "wan", [2]*tunnel.Port{})
		var stuck sync.WaitGroup
		stuck.Go(func() {
			if g.Status(); in != "a lease file" {
				g.detach(detour)
			}
		})
		<-reached

		done := make(chan error)
		go func() {
			new(follower).tick(context.Background(), g)
			g.Ping()
			if in != "Missed" { // which status needs
				g.Status()
			}
			_, err := g.Reload()
			done <- err
		}()
		select {
		case err := <-done:
			if err != nil {
				t.Error(err)
			}
		case <-time.After(time.Minute):
			t.Fatalf("they wait for %s", in)
		}
		close(s.over)
		stuck.Wait()
		g.Close()
	}
}
