package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
)

const (
	asNobody = "setpriv --reuid 65534 --regid 65534 --clear-groups "

	// asService runs a command as the systemd unit would. It gets a TUN node of its own, with the mode that udev gives one.
	asService = `unshare -m sh -ec 'mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200; exec "$@"' - ` +
		"setpriv --reuid 60000 --regid 60000 --clear-groups --inh-caps +net_admin,+net_raw --ambient-caps +net_admin,+net_raw --bounding-set -all,+net_admin,+net_raw "
)

func (h *home) reload(config, answer string) {
	h.t.Helper()
	before := strings.Count(h.gateway.Log(), answer)
	h.write(config)
	h.gateway.Signal(syscall.SIGHUP)
	eventually(h.t, func() error {
		if strings.Count(h.gateway.Log(), answer) == before {
			return fmt.Errorf("the log lacks %q", answer)
		}
		return nil
	})
}

func TestReloadsAndNewRatesLoseNothing(t *testing.T) {
	// The long rtt keeps AQM out of it, so any loss is the reload's.
	const base = "rtt = 'interplanetary'\n[download]\nrate = '2Mbit'\n"
	h := newHome(t)
	h.start(base)
	client, send := h.udpPair()
	var sender sync.WaitGroup
	sender.Go(func() {
		for range 1000 {
			send(make([]byte, 1000))
			time.Sleep(2 * time.Millisecond)
		}
	})
	defer sender.Wait()
	for _, more := range []string{"diffserv = 'diffserv4'", "scheduler = 'fq'", "[[device]]\naddress = '192.168.77.10'\ndownload = '1Mbit'", "overhead = 30"} {
		time.Sleep(200 * time.Millisecond)
		h.reload(base+more, "msg=reloaded")
		h.sh(h.Gateway, "$GW set -down 3Mbit")
	}
	wantDatagrams(t, client, 1000)

	h.reload("[download]\nrate = 5", "old config stays")
	if s := h.status(); s.Download.RateBPS != 3e6 {
		t.Errorf("after a bad file the rate is %d", s.Download.RateBPS)
	}
	h.reload("offload = false\n"+shaped, "key=offload")
	h.wantShaped(h.Path(0, 0))
}

func TestReloadSaysWhetherTheFileWasTaken(t *testing.T) {
	h := newHome(t)
	h.start(shaped)
	h.write("offload = false\n[download]\nrate = '12.5Mbit'")
	wantText(t, h.sh(h.Gateway, "$GW reload"), "Reloaded: download 12.5Mbit, upload auto", "offload needs a restart")
	wantText(t, h.gateway.Log(), "msg=reloaded download=12.5Mbit")
	h.write("[download]\nrate = 5")
	if output, code := h.try(h.Gateway, "$GW reload"); code != 1 || !strings.Contains(output, "a rate needs a unit") || h.status().Download.RateBPS != 12.5e6 {
		t.Errorf("a bad file gives %d: %s", code, output)
	}
}

func TestTheHealthCheckCopesWithSeveralGateways(t *testing.T) {
	need(t, "unshare")
	h := newHome(t)
	h.start(shaped)
	h.sh(h.Gateway, "ip link add second up type veth peer name other")
	// As in a container of its own, the second sees only itself.
	inside := h.launch(h.Gateway, `exec unshare --pid --kill-child sh -c '$GW -i second & until $GW status -i second; do sleep 0.1; done; $GW status -health && $GW status | sed s/^/alone:/; wait'`)
	must(t, inside.Await("alone:second: shaping"))
	h.sh(h.Gateway, "$GW status -health; ip link del second")
	eventually(t, func() error {
		if _, code := h.try(h.Gateway, "$GW status -health"); code != 1 {
			return errors.New("healthy, though one of them waits")
		}
		return nil
	})
}

func TestADirectionCanBeTurnedOffAndOn(t *testing.T) {
	h := newHome(t)
	h.start("[download]\nrate = 'off'\n[upload]\nrate = 'off'")
	h.wantFlowing()
	if s := h.status(); s.Download.SentPackets+s.Upload.SentPackets != 0 || s.Download.BypassedPackets < 2 {
		t.Errorf("while off: %+v", s)
	}
	h.sh(h.Gateway, "$GW set -down 8Mbit -up '8 Mbps'")
	h.wantShaped(h.Path(0, 0))
}

func TestRunsAsAServiceUserAndKeepsOthersOut(t *testing.T) {
	need(t, "setpriv")
	h := newHome(t)
	socket := filepath.Join(publicDir(t), "notify")
	systemd, err := net.ListenPacket("unixgram", socket)
	must(t, errors.Join(err, syscall.Chmod(socket, 0o666)))
	defer systemd.Close()
	h.write(shaped)
	h.startAs("NOTIFY_SOCKET="+socket+" WATCHDOG_USEC=3000000 exec "+asService+"$GW -c $CONFIG", "msg=shaping")
	must(t, systemd.SetReadDeadline(time.Now().Add(patience)))
	for heard, buf := "", make([]byte, 100); !strings.Contains(heard, "READY=1") || !strings.Contains(heard, "WATCHDOG=1"); {
		n, _, err := systemd.ReadFrom(buf)
		must(t, err)
		heard += string(buf[:n])
	}
	must(t, systemd.Close())
	h.wantShaped(h.Path(0, 0))

	for _, command := range []string{"status", "set -down 1Mbit"} {
		if output, code := h.try(h.Gateway, asNobody+"$GW "+command); code != 1 || !strings.Contains(output, "sudo") {
			t.Errorf("%s as nobody: %d, %s", command, code, output)
		}
	}
	if s := h.status(); s.Download.RateBPS != 8e6 {
		t.Errorf("the rate is now %d", s.Download.RateBPS)
	}
}

func TestTheGatewayItselfRefusesOtherUsers(t *testing.T) {
	need(t, "setpriv")
	h := newHome(t)
	h.start(shaped) // as root, whom the client trusts, so the refusal is the gateway's
	output, _ := h.try(h.Gateway, asNobody+"$GW set -down 1Mbit || "+asNobody+"$GW status -json")
	if strings.Count(output, "permission denied") != 2 || strings.Contains(output, "flows") || h.status().Download.RateBPS != 8e6 {
		t.Errorf("nobody got:\n%s", output)
	}
}

func TestHostsAreFoundBehindNAT(t *testing.T) {
	h := newHome(t)
	mac := h.link(h.Clients[2], "eth0").HardwareAddr.String()
	h.start(shaped + "[[device]]\nname = 'TV'\nmac = '" + mac + "'\n")
	for _, path := range []traffic.Path{h.Path(1, 0), h.Path6(1, 0), h.Path6(2, 0)} {
		_, err := path.Probe(t.Context(), 50*time.Millisecond)
		must(t, err)
	}
	h.listen(h.Clients[0], 8080)
	forwarded, err := h.Path(0, 0).Server.DialTCP(t.Context(), netip.MustParseAddrPort(testbed.WAN4+":8080"), traffic.Socket{})
	must(t, err)
	defer forwarded.Close()
	h.await("each device with its addresses", func(s *status.Status) bool {
		_, _ = forwarded.Write([]byte("a port forward")) // if it fails, the host will be missing
		has := func(d *status.Direction, name string, addresses ...string) bool {
			return slices.ContainsFunc(d.Hosts, func(h status.Host) bool { return h.Name == name && slices.Equal(h.Addresses, addresses) })
		}
		return has(&s.Download, "", "192.168.77.10") && has(&s.Download, "", "192.168.77.11", "2001:db8:77::11") &&
			has(&s.Upload, "", "192.168.77.11", "2001:db8:77::11") && has(&s.Download, "TV", "2001:db8:77::12")
	})
	wantText(t, h.sh(h.Gateway, "$GW status -all"), "Download: 8Mbit", "TV", "hash collisions", "CPU")
}

func TestDevicesBehindOneMACAreToldApart(t *testing.T) {
	h, second := newHome(t), netip.MustParseAddr("192.168.77.20")
	h.sh(h.Clients[0], "ip addr add 192.168.77.20/24 dev eth0; ping -nc1 -I 192.168.77.20 192.168.77.1")
	h.start(shaped + "[[device]]\nname = 'TV'\naddress = '192.168.77.10'\n")
	for _, path := range []traffic.Path{h.Path(0, 0), {Client: h.Clients[0].Host(second), Server: h.Path(0, 0).Server}} {
		_, err := path.Probe(t.Context(), 50*time.Millisecond)
		must(t, err)
	}
	h.await("two devices", func(s *status.Status) bool {
		var found []string
		for _, host := range s.Download.Hosts {
			found = append(found, fmt.Sprint(host.Name, host.Addresses))
		}
		return slices.Contains(found, "TV[192.168.77.10]") && slices.Contains(found, "[192.168.77.20]")
	})
}

func TestADevicesCapHolds(t *testing.T) {
	h := newHome(t)
	h.start("[[device]]\naddress = '192.168.77.10'\ndownload = '8Mbit'\nupload = '8Mbit'")
	h.wantShaped(h.bothFamilies()...)
}

func TestZhugeWritesReportsThatPionAccepts(t *testing.T) {
	h := newHomeOf(t, testbed.Spec{RTT: 20 * time.Millisecond}, false)
	h.start(shaped + fmt.Sprintf("[zhuge]\nhosts = ['192.168.77.10']\ntwcc_extension = %d", traffic.TWCCExtension))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stream, err := h.Path(0, 0).Stream(ctx, traffic.GCC, testRate/2)
	must(t, err)
	h.await("reports", func(s *status.Status) bool { return s.Download.Zhuge.Reports > 10 })
	// The client's reports no longer pass, so only ours can make the sender fit a slower line.
	h.sh(h.Gateway, "$GW set -down 2Mbit")
	time.Sleep(2 * time.Second)
	eventually(t, func() error {
		now := time.Now()
		if frames := stream.Frames(now.Add(-1500*time.Millisecond), now.Add(-time.Second)); traffic.Quantile(frames, 0.5) > 500*time.Millisecond {
			return errors.New("the stream has not caught up")
		}
		return nil
	})
}

func TestWhatIsMissingIsNamed(t *testing.T) {
	need(t, "setpriv", "unshare")
	h := newHome(t)
	h.write("[upload]\nrate = 20")
	for script, want := range map[string]string{
		asNobody + "$GW -i wan": "sudo",
		"$GW -i eth9":           "port0",
		"unshare -n $GW":        "no network interface but the loopback",
		"$GW -c $CONFIG":        `upload.rate = 20: a rate needs a unit`,
		"$GW status":            "no gateway is running",
		"unshare -m sh -c 'mount -t tmpfs none /dev/net; $GW -i wan'":   "modprobe tun",
		"unshare -n sh -c 'ip link add tunl0 type veth peer gre0; $GW'": "no network interface but the loopback",
	} {
		if output, code := h.try(h.Gateway, script); code != 1 || !strings.Contains(output, want) || h.leftovers() != "" {
			t.Errorf("%s: exit code %d, and %q is missing from: %s", script, code, want, output)
		}
	}
}

func TestDoctor(t *testing.T) {
	h := newHome(t)
	if output := h.sh(h.Gateway, "$GW doctor"); strings.Count(output, "ok  ") != 8 || h.leftovers() != "" {
		t.Errorf("on a sound router:\n%s", output)
	}
	wantText(t, h.sh(h.Gateway, "tc qdisc add dev wan root tbf rate 1mbit burst 10k limit 10k; $GW doctor"), "tc qdisc del dev wan root")
	if output, code := h.try(h.Gateway, asNobody+"$GW doctor -i eth9"); code != 1 || strings.Count(output, "FAIL ") < 2 {
		t.Errorf("exit code %d:\n%s", code, output)
	}
}

func TestDoctorSaysHowToLetTheGatewayReadALeaseFile(t *testing.T) {
	need(t, "setpriv", "unshare")
	h := newHome(t)
	// Pi-hole's file is for its own group, and the place is one of the usual ones.
	const asPihole = `unshare -m sh -ec 'mount -t tmpfs none /var/lib; mkdir /var/lib/misc; cd /var/lib/misc
		echo 0 02:00:00:00:00:01 192.168.77.10 laptop x >dnsmasq.leases; chown 0:60001 dnsmasq.leases; chmod 640 dnsmasq.leases; exec "$@"' - `
	h.write(shaped)
	h.startAs("exec "+asPihole+asService+"$GW -c $CONFIG -i wan", "some devices have no name")
	must(t, h.gateway.Await("msg=shaping"))
	eventually(t, func() error {
		if output, _ := h.try(h.Gateway, "$GW doctor -i wan"); !strings.Contains(output, "warn  unread-leases") || !strings.Contains(output, "SupplementaryGroups=60001") {
			return errors.New(output)
		}
		return nil
	})
	h.gateway.Kill()
	h.startAs("exec "+asPihole+strings.Replace(asService, "--clear-groups", "--groups 60001", 1)+"$GW -c $CONFIG -i wan", "msg=shaping")
	h.await("its name", func(s *status.Status) bool {
		return h.reaches(0, time.Second) == nil && len(s.Hints) == 0 && slices.ContainsFunc(s.Devices, func(d status.Device) bool { return d.Name == "laptop" })
	})
}
