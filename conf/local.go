package conf

import (
	"fmt"
	"net/netip"
	"slices"
)

// private is the addresses of RFC 1918 and RFC 4193. A carrier's 100.64.0.0/10 is not among them, as it lies across the line.
var private = []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"), netip.MustParsePrefix("fc00::/7"),
}

// localKey takes addresses, prefixes and the word "private".
func localKey(field *[]netip.Prefix) key {
	k := ifSet(len(*field) > 0, addresses("local", field))
	set := k.set
	k.set = func(values []string) error {
		var items []string
		for _, item := range k.items(values) {
			if fold(item) != "private" {
				items = append(items, item)
				continue
			}
			for _, p := range private {
				items = append(items, p.String())
			}
		}
		if err := set(items); err != nil {
			return fmt.Errorf(`%w; or write "private"`, err)
		}
		if at := slices.IndexFunc(*field, func(p netip.Prefix) bool { return p.Bits() == 0 }); at >= 0 {
			return fmt.Errorf(`%v would leave nothing to shape; for that, set a rate to "off"`, (*field)[at])
		}
		return nil
	}
	return k
}
