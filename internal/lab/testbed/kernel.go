package testbed

import (
	"os"
	"os/exec"
	"path/filepath"

	"confucius-gw/conf"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// Kernel is a Bed of network namespaces and kernel TCP.
type Kernel struct {
	*Network
	peer *peer // nil unless the system is Linux's
}

// NewKernel builds a bed that runs the given confucius-gw binary, or a Linux qdisc. It needs root.
func NewKernel(spec Spec, binary string) (*Kernel, error) {
	network, err := NewNetwork(spec, false)
	if err != nil {
		return nil, err
	}
	k := &Kernel{Network: network}
	if err := k.start(&spec, binary); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

func (k *Kernel) start(spec *Spec, binary string) error {
	dir, err := os.MkdirTemp("", "confucius-lab")
	if err != nil {
		return err
	}
	k.undo = append(k.undo, func() { os.RemoveAll(dir) })
	if spec.System.Linux() {
		k.peer, err = k.startPeer(spec, dir)
		return err
	}
	path := filepath.Join(dir, "gw.toml")
	if err := os.WriteFile(path, []byte(spec.Config()), 0o600); err != nil {
		return err
	}
	cmd := exec.Command(binary, "-c", path, "-i", "wan")
	cmd.Env = append(os.Environ(), "STATE_DIRECTORY="+dir) // so that it neither remembers a real line nor leaves this one behind
	gateway, err := k.Gateway.Launch(cmd)
	if err != nil {
		return err
	}
	k.undo = append(k.undo, gateway.Kill)
	return gateway.Await("msg=shaping")
}

// SetRates changes the system's rates.
func (k *Kernel) SetRates(down, up shaper.Rate) error {
	if k.peer != nil {
		return k.peer.setRates(down, up)
	}
	text := func(r shaper.Rate) string {
		if r == 0 {
			return ""
		}
		return conf.Speed{Mode: conf.Fixed, Rate: r}.String()
	}
	return k.Gateway.Do(func() error { return control.Set("wan", text(down), text(up)) })
}

// Status asks the gateway.
func (k *Kernel) Status() (s status.Status, err error) {
	if k.peer != nil {
		return s, ErrNoStatus
	}
	err = k.Gateway.Do(func() error {
		s, err = control.Status("wan")
		return err
	})
	return s, err
}
