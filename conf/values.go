package conf

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/net/idna"
	"golang.org/x/text/unicode/norm"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

func names[V any](m map[string]V) string { return strings.Join(slices.Sorted(maps.Keys(m)), ", ") }

func parseBool(text string) (bool, error) {
	switch fold(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("use true or false")
}

func parseInt[T ~int64 | ~uint8 | ~uint16](text string, least, most T) (T, error) {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	if err != nil || n < int64(least) || n > int64(most) {
		return 0, fmt.Errorf("use a whole number from %d to %d", least, most)
	}
	return T(n), nil
}

func parseOverhead(text string) (shaper.Bytes, error) { return parseInt[shaper.Bytes](text, -64, 256) }

func parseMPU(text string) (shaper.Bytes, error) { return parseInt[shaper.Bytes](text, 0, 256) }

// oneOf returns a parser for a fixed set of words.
func oneOf[T ~string](choices ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if word := T(strings.ReplaceAll(fold(text), "_", "-")); slices.Contains(choices, word) {
			return word, nil
		}
		return "", fmt.Errorf("use one of %q", choices)
	}
}

func parseLink(text string) (shaper.Link, error) {
	link, known := shaper.Link{Framing: shaper.FramingNone}, false
	for name := range strings.FieldsSeq(strings.ReplaceAll(fold(text), ",", " ")) {
		if link, known = link.With(name); !known {
			return link, fmt.Errorf("%q is not a link preset; use %s", name, strings.Join(shaper.Presets(), ", "))
		}
	}
	return link, nil
}

// ParseInterface checks that text could name a network interface. Empty text stands for the default.
func ParseInterface(text string) (string, error) {
	name := strings.TrimSpace(text)
	if len(name) > 15 || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' || r == ':' }) {
		return "", errors.New("not an interface name; `ip link` lists them")
	}
	return name, nil
}

func parseName(text string) (string, error) {
	name := strings.TrimSpace(text)
	if composed := norm.NFC.String(name); len(composed) < len(name) { // an accent may be part of its letter or follow it
		name = composed
	}
	if name == "" || len(name) > 64 || strings.ContainsFunc(name, unicode.IsControl) {
		return "", errors.New("use 1 to 64 bytes of printable text")
	}
	return name, nil
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err == nil && weight >= 0.01 && weight <= 100 {
		return weight, nil
	}
	return 0, errors.New("use a number from 0.01 to 100")
}

func showWeight(w float64) string { return strconv.FormatFloat(w, 'f', -1, 64) }

func parsePrefix(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	if addr, err := netip.ParseAddr(text); err == nil {
		addr = addr.Unmap().WithZone("")
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, errors.New(`use an address or a prefix, such as "192.168.1.20" or "192.168.1.0/24"`)
	}
	return prefix.Masked(), nil
}

func parseMAC(text string) (net.HardwareAddr, error) {
	mac, err := net.ParseMAC(strings.TrimSpace(text))
	if err != nil || len(mac) != 6 {
		return nil, errors.New(`use six pairs of hex digits, such as "02:00:5e:10:00:01"`)
	}
	return mac, nil
}

func parsePorts(text string) (classify.PortRange, error) {
	from, to, isRange := strings.Cut(strings.NewReplacer(":", "-", "–", "-").Replace(text), "-")
	if !isRange {
		to = from
	}
	first, err1 := parseInt[uint16](from, 1, 65535)
	last, err2 := parseInt[uint16](to, 1, 65535)
	if err1 != nil || err2 != nil || first > last {
		return classify.PortRange{}, errors.New(`use a port from 1 to 65535, or a rising range such as "3478-3481"`)
	}
	return classify.PortRange{First: first, Last: last}, nil
}

func showPorts(p classify.PortRange) string {
	if p.First == p.Last {
		return strconv.Itoa(int(p.First))
	}
	return fmt.Sprintf("%d-%d", p.First, p.Last)
}

func parseProtocol(text string) (classify.Protocol, error) {
	if fold(text) == "any" {
		return 0, nil
	}
	for n := 1; n < 256; n++ {
		if p := classify.Protocol(n); fold(text) == p.String() || fold(text) == strconv.Itoa(n) {
			return p, nil
		}
	}
	return 0, errors.New("use tcp, udp, icmp, sctp, gre, esp, any, or a number from 1 to 255")
}

func showProtocol(p classify.Protocol) string {
	if p == 0 {
		return "any"
	}
	return p.String()
}

func parseTin(text string) (string, error) {
	name := strings.NewReplacer(" ", "", "-", "", "_", "").Replace(fold(text))
	tins := classify.DiffServ8.Tins()
	if _, ok := tins.Named(name); !ok && text != "" { // a rule for calls needs none
		return "", errors.New("use bulk, besteffort, video or voice, or 0 to 7 with diffserv8 and precedence")
	}
	return name, nil
}

func parseHostPort(text string) (string, error) {
	text = strings.TrimSpace(text)
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = parseInt[uint16](port, 1, 65535)
	}
	if err != nil {
		return "", errors.New(`use an address and a port, such as "127.0.0.1:9876"`)
	}
	return text, nil
}

func parseListen(text string) (string, error) {
	if fold(text) == "" || fold(text) == "off" {
		return "", nil
	}
	return parseHostPort(text)
}

func parseHostName(text string) (string, error) {
	name := strings.TrimSuffix(fold(text), ".")
	if name == "" || len(name) > 253 || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		return "", errors.New(`use a host name without a port, such as "router.home.arpa"`)
	}
	return name, nil
}

// parseDomain also takes what a browser's address bar shows of a site, and "*.example.com". It returns the name as it is on the wire.
func parseDomain(text string) (string, error) {
	name := fold(text)
	for _, start := range []string{"https://", "http://", "*.", "."} {
		name = strings.TrimPrefix(name, start)
	}
	name = strings.TrimSuffix(name, "/")
	if _, err := netip.ParseAddr(name); err == nil {
		return "", errors.New("that is an address; give it under addresses")
	}
	name, err := idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false), idna.VerifyDNSLength(true)).ToASCII(strings.TrimSuffix(name, "."))
	if err == nil {
		name, err = parseHostName(name)
	}
	if err != nil {
		return "", errors.New(`use a domain without a port or a path, such as "example.com"; it covers every name under it`)
	}
	return name, nil
}

func parseFilePattern(text string) (string, error) {
	pattern := strings.TrimSpace(text)
	if _, err := filepath.Match(pattern, ""); err != nil || !filepath.IsAbs(pattern) || strings.ContainsFunc(pattern, unicode.IsControl) {
		return "", errors.New(`use a full path, such as "/var/lib/misc/dnsmasq.leases"; it may have a *`)
	}
	return pattern, nil
}
