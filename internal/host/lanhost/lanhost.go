// Package lanhost finds the device behind a flow. The gateway sees both directions outside NAT,
// so it asks conntrack for the address on the LAN, and the neighbour table for whose that is. It can also ask a device for a sign of life (ask.go).
package lanhost

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
)

// maxPerSecond bounds the CPU that a flood of new flows costs in lookups.
const maxPerSecond = 2000

// Resolver answers queries. The zero value is ready.
type Resolver struct {
	conn       *conntrack.Conn
	neighbours neighbours
	complained bool
}

// Serve answers queries until ctx ends, and then frees the resolver.
func (r *Resolver) Serve(ctx context.Context, line *track.Lookup) {
	defer r.close()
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
		if n%(maxPerSecond/100) == 0 && len(line.Queries) > cap(line.Queries)/4 {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (r *Resolver) close() {
	if r.conn != nil {
		r.conn.Close()
	}
}

func (r *Resolver) resolve(q track.Query) track.Answer {
	addr, sure := q.Key.Dst.IP(), true
	inside, err := r.behindNAT(&q.Key)
	switch {
	case !q.NAT: // it is asked only for status
	case err == nil:
		addr = inside.Addr()
	case errors.Is(err, unix.ENOENT): // a port forward has no entry until its first packet is through
		sure = false
	case !r.complained:
		r.complained = true
		slog.Warn("conntrack is unavailable, so devices behind NAT count as one host; try `modprobe nf_conntrack_netlink`",
			"error", err.Error()) // as a value, the library's error would print its stack
	}
	host := r.neighbours.host(addr)
	answer := track.Answer{Query: q, Host: host, Sure: sure && (host.Self || host.HasMAC())}
	if err == nil {
		answer.LAN = inside
	}
	return answer
}

// Check reports whether conntrack answers.
func Check() error {
	var r Resolver
	defer r.close()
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
