//go:build throwaway

package integration

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
)

// commandsUnder returns the shell blocks of one section of a page of the manual.
func commandsUnder(t *testing.T, page, heading string) (script string) {
	text, err := os.ReadFile(filepath.Join(os.Getenv("CONFUCIUS_SOURCE"), page))
	must(t, err)
	_, section, _ := strings.Cut(string(text), heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
		script += block[1]
	}
	if script == "" {
		t.Fatalf("%s has no commands under %q", page, heading)
	}
	return script
}

func TestTheREADMEsGuide(t *testing.T) {
	h := newHome(t)
	inside, guide := h.bootSystemd(""), filepath.Join(t.TempDir(), "guide")
	// The clone is read-only here, and was built before the machine started.
	commands := strings.Replace(commandsUnder(t, "README.md", "## Install"), "make build\n", "", 1)
	must(t, os.WriteFile(guide, []byte(`sudo() { "$@"; }; PATH=/usr/local/bin:$PATH; cd $CONFUCIUS_SOURCE`+"\n"+commands), 0o600))
	wantText(t, h.sh(h.Gateway, inside+"sh -e <"+guide), "wan: shaping. All is well")
	h.sh(h.Gateway, "$GW set -down 8Mbit -up 8Mbit")
	h.wantShaped(h.Path(0, 0))
}

func TestThePisGuide(t *testing.T) {
	for _, way := range []string{"bridge", "router"} {
		t.Run(way, func(t *testing.T) {
			h, dir := newHome(t), t.TempDir()
			// The Pi has two bare ports, with the ISP's box on one and a device on the other.
			h.sh(h.Gateway, `nft flush ruleset; ip link del lan; ip link del port1; ip link del port2; ip addr flush dev wan
				ip link set wan down; ip link set wan name eth0; ip link set port0 down; ip link set port0 name eth1`)
			h.launch(h.ISP, `cd `+dir+`; touch leases
				printf 'interface wan\nstart 203.0.113.20\nend 203.0.113.29\nlease_file leases\nopt router 203.0.113.1\nopt subnet 255.255.255.0\n' >conf
				exec busybox udhcpd -f -a 0 conf`)
			// With no network, apt's packages are unpacked beforehand. NetworkManager sets up real ports by itself, but not virtual ones.
			inside := h.bootSystemd(unpack(t) + `; useradd -r dnsmasq || true; mkdir -p /var/lib/NetworkManager /var/lib/misc
				printf "[main]\ndns=none\nauth-polkit=false\n" >/etc/NetworkManager/conf.d/test.conf`)
			must(t, os.WriteFile(filepath.Join(dir, "guide"), []byte(`sudo() { "$@"; }
				apt() { case $2 in ./*) dpkg --no-triggers -i $2; esac; }
				mkdir -p /run/dbus; dbus-daemon --system; NetworkManager
				until nmcli connection add type ethernet ifname eth0 con-name wired; do sleep 1; done; nmcli connection up wired
				cd `+filepath.Dir(binary)+"\n"+commandsUnder(t, "docs/raspberry-pi.md", "### As a "+way)+commandsUnder(t, "docs/raspberry-pi.md", "## 2. Install")), 0o600))
			guide := h.launch(h.Gateway, inside+"sh -ex <"+dir+"/guide >"+dir+"/log 2>&1")
			if code := guide.Wait(); code != 0 {
				t.Fatal(h.sh(h.Gateway, "cat "+dir+"/log"))
			}
			lease := h.sh(h.Clients[0], "ip addr flush dev eth0; busybox udhcpc -fqn -t 20 -x hostname:phone -i eth0 -s /bin/true")
			found := regexp.MustCompile(`lease of (\S+) obtained from (\S+),`).FindStringSubmatch(lease)
			h.sh(h.Clients[0], fmt.Sprintf("ip addr add %s/24 dev eth0; ip route replace default via %s", found[1], found[2]))
			h.sh(h.Gateway, inside+`sh -ec 'sed -i "/^rate/s/auto/8Mbit/" /etc/confucius-gw/gw.toml; confucius-gw reload'`)
			h.wantShaped(traffic.Path{Client: h.Clients[0].Host(netip.MustParseAddr(found[1])), Server: h.Path(0, 0).Server})
			device := map[string]string{"bridge": found[1], "router": "phone"}[way]
			h.await(device, func(s *status.Status) bool {
				return len(s.Problems) == 0 && slices.ContainsFunc(s.Devices, func(d status.Device) bool { return d.Name == device })
			})
			if _, code := h.try(h.ISP, "ping -nc1 -W2 $(ip -4 neigh show dev wan | head -1 | cut -d' ' -f1)"); way == "router" && code == 0 {
				t.Error("the WAN side is open")
			}
		})
	}
}
