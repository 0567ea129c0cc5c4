package testbed

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/host/poll"
	"confucius-gw/shaper"
)

// peer is a real Linux router, run as a process by User-mode Linux so that the host's kernel needs
// no CAKE. It shows the qdiscs' true behaviour at tens of Mbit/s, but not their CPU cost. It does
// no NAT, so CAKE sees the LAN's hosts as it would with "nat".
type peer struct {
	system   System
	commands io.Writer
}

const peerInit = `#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc none /proc
mount -t tmpfs none /run
mkdir /run/lib
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run -a sch_cake sch_htb sch_fq_codel
echo 1 >/proc/sys/net/ipv4/ip_forward
ip addr add %s/24 dev vec0
ip addr add %s/24 dev vec1
ip link set vec0 up
ip link set vec1 up
ip route add default via %s
%s
%s
echo the peer is ready
exec tc -force -batch -
`

func (k *Kernel) startPeer(spec *Spec, dir string) (*peer, error) {
	if _, err := exec.LookPath("linux.uml"); err != nil {
		return nil, fmt.Errorf("%s runs in User-mode Linux: install the packages user-mode-linux, iproute2 and kmod", spec.System)
	}
	p := &peer{system: spec.System}
	// The keywords before the spec's own are this gateway's defaults.
	script := fmt.Sprintf(peerInit, LAN4, WAN4, ISP4,
		p.setup("vec0", spec.Down.Rate, "besteffort dual-dsthost ingress "+spec.Down.Keywords),
		p.setup("vec1", spec.Up.Rate, "diffserv3 dual-srchost "+spec.Up.Keywords))
	init, gw := filepath.Join(dir, "init"), k.Gateway
	tap := func(name string) error {
		link := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP}
		return errors.Join(gw.add(link), gw.onLink(name, func(l netlink.Link) error {
			// The guest's driver asks for joined packets and then drops them, which would cripple the peer's uploads.
			return errors.Join(netlink.LinkSetTxQLen(l, 10000), netlink.LinkSetGSOMaxSegs(l, 1))
		}), gw.Up(name))
	}
	if err := errors.Join(os.WriteFile(init, []byte(script), 0o700), tap("tap0"), tap("tap1"), gw.bridge("outside", "wan", "tap1"),
		gw.onLink("tap0", func(tap netlink.Link) error {
			lan, err := netlink.LinkByName("lan")
			if err != nil {
				return err
			}
			return netlink.LinkSetMaster(tap, lan)
		})); err != nil {
		return nil, err
	}
	// It gets the priority that our own packet loops ask for.
	cmd := exec.Command("nice", fmt.Sprint("-n", poll.Niceness), "linux.uml", "mem=128M", "rootfstype=hostfs", "ro", "quiet", "init="+init, "uml_dir="+dir,
		"con=null", "con0=fd:0,fd:1", "vec0:transport=tap,ifname=tap0,gro=0,vec=0", "vec1:transport=tap,ifname=tap1,gro=0,vec=0")
	var err error
	if p.commands, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	linux, err := gw.Launch(cmd)
	if err != nil {
		return nil, err
	}
	k.undo = append(k.undo, linux.Kill)
	return p, linux.Await("the peer is ready")
}

func (p *peer) setup(device string, rate shaper.Rate, keywords string) string {
	if p.system == CAKE {
		return fmt.Sprintf("tc qdisc add dev %s root cake bandwidth %dbit overhead 0 %s", device, rate, keywords)
	}
	return fmt.Sprintf("tc qdisc add dev %[1]s root handle 1: htb default 1\ntc %[2]s\ntc qdisc add dev %[1]s parent 1:1 %[3]s",
		device, p.rateCommand(device, rate), p.system)
}

func (p *peer) rateCommand(device string, rate shaper.Rate) string {
	if p.system == CAKE {
		return fmt.Sprintf("qdisc change dev %s root cake bandwidth %dbit", device, rate)
	}
	return fmt.Sprintf("class replace dev %s parent 1: classid 1:1 htb rate %dbit quantum 1514", device, rate)
}

func (p *peer) setRates(down, up shaper.Rate) error {
	for i, rate := range []shaper.Rate{down, up} {
		if rate == 0 {
			continue
		}
		if _, err := fmt.Fprintln(p.commands, p.rateCommand(fmt.Sprint("vec", i), rate)); err != nil {
			return err
		}
	}
	return nil
}
