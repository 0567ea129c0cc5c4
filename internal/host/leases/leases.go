// Package leases reads devices' names from the files of a DHCP server on this machine.
package leases

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"confucius-gw/internal/host/textfile"
	"confucius-gw/internal/spelling"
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
	maxHolders  = 64 // of one name
	maxName     = 63 // letters, as in DNS

	readEvery = 10 * time.Second
)

// keaParts are the endings of the files that Kea's cleanup moves its leases to, oldest first.
var keaParts = []string{".2", ".1", ".completed"}

// Book is the names that were last read. The zero value is ready, and belongs to one goroutine.
type Book struct {
	read     time.Time
	patterns []string
	names    map[string]string         // by MAC, and by address
	holders  map[spelling.Key][]string // the other way round
	unread   error
}

// Refresh reads the files that match, if that is due. With no patterns it tries the usual places.
func (b *Book) Refresh(patterns []string, now time.Time) {
	if now.Sub(b.read) < readEvery && slices.Equal(patterns, b.patterns) {
		return
	}
	b.read, b.patterns, b.names = now, patterns, map[string]string{}
	paths, err := find(patterns)
	for _, path := range paths {
		if info, _ := os.Stat(path); info == nil || !info.Mode().IsRegular() { // a pipe would block
			continue
		}
		text, unread := textfile.Load(path, maxFileSize)
		err = errors.Join(err, withRemedy(path, unread))
		parse(text, b.enter)
	}
	b.unread, b.holders = err, map[spelling.Key][]string{}
	for _, mark := range slices.Sorted(maps.Keys(b.names)) {
		if key := spelling.KeyOf(b.names[mark]); key != "" && len(b.holders[key]) < maxHolders {
			b.holders[key] = append(b.holders[key], mark)
		}
	}
}

// Holders returns the addresses and MACs that have each name. The caller must not change them.
func (b *Book) Holders() map[spelling.Key][]string { return b.holders }

// Unread says which files could not be read, and how to mend that.
func (b *Book) Unread() error { return b.unread }

// find returns the files to read, in order. It minds that a file is missing only if the config has named it.
func find(named []string) (paths []string, err error) {
	patterns := named
	if len(named) == 0 {
		patterns = Usual
	}
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(pattern) // a bad pattern matches nothing
		if strings.HasSuffix(pattern, ".csv") {
			for _, part := range keaParts {
				older, _ := filepath.Glob(pattern + part)
				matches = append(matches, older...)
			}
		}
		paths = append(paths, matches...)
		switch _, hidden := os.Stat(pattern); {
		case len(matches) > 0:
		case errors.Is(hidden, fs.ErrPermission) && (len(named) > 0 || !strings.Contains(pattern, "*")): // NetworkManager's is shut with or without leases
			err = errors.Join(err, withRemedy(filepath.Dir(pattern), hidden))
		case len(named) > 0:
			err = errors.Join(err, fmt.Errorf("%s: no such file, or the gateway's user may not see it; check monitor.leases", pattern))
		}
	}
	paths = paths[:min(len(paths), maxFiles)]
	age := func(path string) int {
		return slices.Index(slices.Concat(keaParts, []string{".csv"}), filepath.Ext(path))
	}
	slices.SortStableFunc(paths, func(a, b string) int { return cmp.Compare(age(a), age(b)) })
	return paths, err
}

// withRemedy adds to a refusal how the gateway could be let at a file or folder.
func withRemedy(path string, err error) error {
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil || stat.Gid == 0 || stat.Mode&unix.S_IRGRP == 0 {
		return fmt.Errorf("%w; let the gateway's user read %s, or have the DHCP server keep its leases elsewhere", err, path)
	}
	group := strconv.Itoa(int(stat.Gid))
	if known, unknown := user.LookupGroupId(group); unknown == nil {
		group = known.Name
	}
	return fmt.Errorf("%w; run `sudo systemctl edit confucius-gw`, add `SupplementaryGroups=%s` under `[Service]`, and restart it", err, group)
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
