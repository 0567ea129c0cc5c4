package track

import (
	"net/netip"

	"confucius-gw/classify"
)

// Host is the machine at a connection's LAN end.
type Host struct {
	Addr      netip.Addr
	Addresses []netip.Addr // all that the machine is known by; shared, so never changed
	MAC       [6]byte      // zero if unknown
	Link      int          // the index of the interface on which that was heard
	SharedMAC bool         // it is behind a repeater, say, so only Addr is known to be its own
	Self      bool         // the gateway itself
}

// HasMAC reports whether its MAC is known.
func (h *Host) HasMAC() bool { return h.MAC != [6]byte{} }

// Query asks for a connection's host.
type Query struct {
	Flow classify.Hash
	Key  classify.Key // from the far end to ours, as on the WAN
	NAT  bool         // the host that is wanted is the one behind it
}

// Answer replies to a Query.
type Answer struct {
	Query
	Host Host
	LAN  netip.AddrPort // our end behind NAT, if conntrack knows it
	Sure bool           // or else it is worth asking again soon
}

// Lookup joins the packets' way to whoever can ask the kernel. Neither side ever waits for the other.
type Lookup struct {
	Queries chan Query
	Answers chan Answer
}

const lookupDepth = 256

// NewLookup makes a Lookup.
func NewLookup() *Lookup {
	return &Lookup{make(chan Query, lookupDepth), make(chan Answer, lookupDepth)}
}
