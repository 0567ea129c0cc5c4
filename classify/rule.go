package classify

import (
	"net/netip"
	"slices"
)

// PortRange is a range of ports, both ends included.
type PortRange struct{ First, Last uint16 }

// Rule puts traffic in a tin, or says that it is a call. Protocol, Ports and Addresses must match if set. Ports and addresses match
// at either end, so one rule covers both directions.
type Rule struct {
	Protocol  Protocol // 0 for any; ICMP also matches ICMPv6
	Ports     []PortRange
	Addresses []netip.Prefix
	Tin       string // empty leaves that to the DSCP
	Call      bool

	// These must match too if set. A flow's key does not tell them, so Matches leaves them to its caller.
	Domains []string // in lower case ASCII; each covers every name under it
	Devices []string // names, addresses or MACs
}

// Matches reports whether the rule covers a flow.
func (r *Rule) Matches(k *Key) bool {
	protocol := r.Protocol == 0 || r.Protocol == k.Protocol || r.Protocol == ICMP && k.Protocol == ICMPv6
	hasPorts := k.Protocol != ICMP && k.Protocol != ICMPv6
	port := len(r.Ports) == 0 || hasPorts && slices.ContainsFunc(r.Ports, func(p PortRange) bool {
		return p.First <= k.SrcPort && k.SrcPort <= p.Last || p.First <= k.DstPort && k.DstPort <= p.Last
	})
	return protocol && port && (len(r.Addresses) == 0 || Within(r.Addresses, k.Src.IP(), k.Dst.IP()))
}

// Within reports whether any of the addresses lies in any of the prefixes.
func Within(prefixes []netip.Prefix, addrs ...netip.Addr) bool {
	for _, p := range prefixes {
		if slices.ContainsFunc(addrs, p.Contains) {
			return true
		}
	}
	return false
}
