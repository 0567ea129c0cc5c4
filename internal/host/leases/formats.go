package leases

import (
	"slices"
	"strconv"
	"strings"
)

// lease is one entry as it is written. Any field may be empty or wrong.
type lease struct{ address, mac, name string }

// parse tells a file's format from its lines, and passes over what it does not understand.
func parse(text string, enter func(lease)) {
	var block lease      // ISC's, so far
	var columns []string // Kea's
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		words := strings.Fields(strings.TrimSuffix(line, ";"))
		switch {
		case len(words) == 0:
		case strings.HasPrefix(line, "address,"):
			columns = strings.Split(line, ",")
		case columns != nil:
			enter(keaLease(columns, strings.Split(line, ",")))
		case words[0] == "lease" && len(words) > 1:
			block = lease{address: words[1]}
		case words[0] == "hardware" && len(words) == 3:
			block.mac = words[2]
		case words[0] == "client-hostname":
			block.name, _ = strconv.Unquote(strings.TrimSuffix(strings.TrimSpace(strings.TrimPrefix(line, words[0])), ";"))
		case words[0] == "}":
			enter(block)
		case len(words) >= 4 && strings.Trim(words[0], "0123456789") == "": // dnsmasq: expiry, MAC, address, name
			enter(lease{words[2], words[1], strings.TrimPrefix(words[3], "*")})
		}
	}
}

func keaLease(columns, cells []string) lease {
	cell := func(name string) string {
		if at := slices.Index(columns, name); at >= 0 && at < len(cells) {
			return strings.ReplaceAll(cells[at], "&#x2c", ",")
		}
		return ""
	}
	return lease{cell("address"), cell("hwaddr"), strings.TrimSuffix(cell("hostname"), ".")}
}
