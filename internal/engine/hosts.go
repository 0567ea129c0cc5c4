package engine

import (
	"net/netip"
	"slices"

	"confucius-gw/classify"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/observe/status"
)

const (
	maxHosts     = 256
	maxAddresses = 8 // the latest of each host
)

// hostRecord is one device's counters. It plays no part in scheduling.
type hostRecord struct {
	id            classify.Hash
	name          string
	last          lanhost.Host
	addresses     []netip.Addr
	sent, dropped uint64
	waits         status.Waits
}

// hostBook numbers the hosts. Number 0 takes what is not yet anyone's.
type hostBook struct {
	list  []hostRecord
	index map[classify.Hash]uint16
}

func newHostBook() hostBook {
	return hostBook{list: make([]hostRecord, 1, maxHosts+1), index: map[classify.Hash]uint16{}}
}

// enter returns a host's number. In a full book it replaces the host that has sent least.
func (b *hostBook) enter(id classify.Hash, name string, host *lanhost.Host) uint16 {
	n, ok := b.index[id]
	if !ok {
		if n = uint16(len(b.list)); n <= maxHosts {
			b.list = append(b.list, hostRecord{})
		} else {
			n = b.quietest()
			delete(b.index, b.list[n].id)
		}
		b.index[id], b.list[n] = n, hostRecord{id: id, addresses: b.list[n].addresses[:0]}
	}
	h := &b.list[n]
	h.name, h.last = name, *host
	if !slices.Contains(h.addresses, host.Addr) {
		if len(h.addresses) == maxAddresses {
			h.addresses = slices.Delete(h.addresses, 0, 1)
		}
		h.addresses = append(h.addresses, host.Addr)
	}
	return n
}

func (b *hostBook) quietest() uint16 {
	least := 1
	for n := 2; n < len(b.list); n++ {
		if b.list[n].sent < b.list[least].sent {
			least = n
		}
	}
	return uint16(least)
}
