// Package lanhost finds the device behind a flow. The gateway sees both directions outside NAT,
// so it asks conntrack for the address on the LAN, and the neighbour table for whose that is.
package lanhost

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

// Host is the LAN end of a flow.
type Host struct {
	Addr      netip.Addr
	MAC       [6]byte      // zero if unknown
	Addresses []netip.Addr // all that the device is known by; shared, so never changed
	SharedMAC bool         // it is behind a repeater, say, so only Addr is known to be its own
	Self      bool         // the gateway itself
}

// Query asks about one flow.
type Query struct {
	Flow classify.Hash
	Key  classify.Key // from the far end to ours, as on the WAN
	NAT  bool
}

// Answer replies to a Query.
type Answer struct {
	Query
	Host
	Sure bool // or else it is worth asking again soon
}

// Line joins a packet loop to the resolver. The loop never waits on either channel.
type Line struct {
	Queries chan Query
	Answers chan Answer
}

const (
	lineDepth = 256

	// maxPerSecond bounds the CPU that a flood of new flows costs in lookups.
	maxPerSecond = 2000
)

// NewLine makes a Line.
func NewLine() *Line { return &Line{make(chan Query, lineDepth), make(chan Answer, lineDepth)} }

// Resolver answers queries. The zero value is ready.
type Resolver struct {
	mu         sync.Mutex
	conn       *conntrack.Conn
	neighbours neighbours
	complained bool
}

// Serve answers a line's queries until ctx ends.
func (r *Resolver) Serve(ctx context.Context, line *Line) {
	for n := 1; ; n++ {
		select {
		case <-ctx.Done():
			return
		case q := <-line.Queries:
			select {
			case line.Answers <- r.resolve(q):
			default: // the loop will ask again
			}
		}
		if n%(maxPerSecond/100) == 0 && len(line.Queries) > lineDepth/4 {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// Close frees the resolver once every Serve has returned.
func (r *Resolver) Close() {
	if r.conn != nil {
		r.conn.Close()
	}
}

func (r *Resolver) resolve(q Query) Answer {
	r.mu.Lock()
	defer r.mu.Unlock()
	addr, sure := q.Key.Dst.IP(), true
	if q.NAT {
		inside, err := r.behindNAT(&q.Key)
		switch {
		case err == nil:
			addr = inside.Addr()
		case errors.Is(err, unix.ENOENT): // a port forward has no entry until its first packet is through
			sure = false
		case !r.complained:
			r.complained = true
			slog.Warn("conntrack is unavailable, so devices behind NAT count as one host; try `modprobe nf_conntrack_netlink`",
				"error", err.Error()) // as a value, the library's error would print its stack
		}
	}
	host := r.neighbours.host(addr)
	return Answer{Query: q, Host: host, Sure: sure && (host.Self || host.MAC != [6]byte{})}
}

// OnLAN returns a download's key with the destination that it has after NAT, if conntrack knows it.
func (r *Resolver) OnLAN(key classify.Key) (_ classify.Key, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	inside, err := r.behindNAT(&key)
	if err == nil {
		key.Dst, key.DstPort = inside.Addr().As16(), inside.Port()
	}
	return key, err == nil
}

// Check reports whether conntrack answers.
func Check() error {
	var r Resolver
	defer r.Close()
	if _, err := r.behindNAT(&classify.Key{Protocol: classify.UDP, Src: classify.Addr{0: 1}, Dst: classify.Addr{0: 2}}); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

func (r *Resolver) behindNAT(k *classify.Key) (addr netip.AddrPort, err error) {
	if r.conn == nil {
		if r.conn, err = conntrack.Dial(nil); err != nil {
			return addr, err
		}
	}
	tuple := conntrack.Tuple{
		IP:    conntrack.IPTuple{SourceAddress: k.Src.IP(), DestinationAddress: k.Dst.IP()},
		Proto: conntrack.ProtoTuple{Protocol: uint8(k.Protocol), SourcePort: k.SrcPort, DestinationPort: k.DstPort, ICMPID: k.DstPort},
	}
	switch k.Protocol {
	case 0:
		return addr, unix.ENOENT
	case classify.ICMPv6:
		tuple.Proto.ICMPType = uint8(header.ICMPv6EchoReply)
	}
	// The kernel finds an entry by either of its tuples. The LAN host is the source of the other one.
	flow, err := r.conn.Get(conntrack.Flow{TupleOrig: tuple})
	if errors.Is(err, unix.EINVAL) && k.Protocol != classify.TCP && k.Protocol != classify.UDP {
		err = unix.ENOENT // a tuple that conntrack does not track in this form
	}
	other := flow.TupleOrig
	if other.IP == tuple.IP {
		other = flow.TupleReply
	}
	return netip.AddrPortFrom(other.IP.SourceAddress, cmp.Or(other.Proto.SourcePort, other.Proto.ICMPID)), err
}
