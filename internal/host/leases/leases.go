// Package leases reads devices' names from the files of a DHCP server on this machine.
package leases

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"confucius-gw/internal/host/textfile"
)

// Usual is where dnsmasq (also under NetworkManager, OpenWrt and Pi-hole), ISC's server and Kea keep their leases.
var Usual = []string{
	"/var/lib/misc/dnsmasq*.leases", "/var/lib/dnsmasq/dnsmasq.leases", "/var/lib/NetworkManager/dnsmasq-*.leases", "/tmp/dhcp.leases",
	"/etc/pihole/dhcp.leases", "/var/lib/dhcp/dhcpd.leases", "/var/lib/dhcpd/dhcpd.leases", "/var/lib/kea/kea-leases4.csv",
}

const (
	maxFiles    = 16
	maxFileSize = 4 << 20
	maxLeases   = 4096
	maxName     = 63 // letters, as in DNS

	readEvery = 10 * time.Second
)

// Book is the names that were last read. The zero value is ready, and belongs to one goroutine.
type Book struct {
	read       time.Time
	patterns   []string
	names      map[string]string // by MAC, and by address
	complained string
}

// Refresh reads the files that match, if that is due. With no patterns it tries the usual places, and does not complain.
func (b *Book) Refresh(patterns []string, now time.Time) {
	if now.Sub(b.read) < readEvery && slices.Equal(patterns, b.patterns) {
		return
	}
	b.read, b.patterns, b.names = now, patterns, map[string]string{}
	if len(patterns) == 0 {
		_ = b.load(Usual) // most of them do not exist
	} else if err := b.load(patterns); err != nil && err.Error() != b.complained {
		b.complained = err.Error()
		slog.Warn("some devices will have no name; check monitor.leases", "cause", err)
	}
}

func (b *Book) load(patterns []string) (err error) {
	var paths []string
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(pattern) // a bad pattern matches nothing
		if paths = append(paths, matches...); len(matches) == 0 {
			err = errors.Join(err, &fs.PathError{Op: "find", Path: pattern, Err: errors.New("no such file, or the gateway's user may not see it")})
		}
	}
	for _, path := range paths[:min(len(paths), maxFiles)] {
		if info, _ := os.Stat(path); info == nil || !info.Mode().IsRegular() { // a pipe would block
			continue
		}
		text, unread := textfile.Load(path, maxFileSize)
		err = errors.Join(err, unread)
		parse(text, b.enter)
	}
	return err
}

// enter lets a later lease replace an earlier one, as two of the formats are logs.
func (b *Book) enter(l lease) {
	name := printable(l.name)
	set := func(key string) {
		if _, known := b.names[key]; known || len(b.names) < 2*maxLeases {
			b.names[key] = name
		}
	}
	addr, err := netip.ParseAddr(l.address)
	if err != nil {
		return
	}
	set(addr.String())
	if mac, err := net.ParseMAC(l.mac); err == nil {
		set(mac.String())
	}
}

// printable cleans a name, which the device has chosen itself, of what would steer a terminal or turn text round.
func printable(name string) string {
	letters := slices.DeleteFunc([]rune(name), func(r rune) bool { return !unicode.IsPrint(r) })
	return strings.TrimSpace(string(letters[:min(len(letters), maxName)]))
}

// Name returns a device's name, or "". An address counts first, as devices behind a repeater share a MAC.
func (b *Book) Name(mac string, addresses []string) string {
	var name string
	for _, address := range addresses {
		name = cmp.Or(name, b.names[address])
	}
	if slices.ContainsFunc(addresses, func(a string) bool { return !strings.Contains(a, ":") }) {
		return name
	}
	return cmp.Or(name, b.names[mac])
}
