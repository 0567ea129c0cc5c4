package lanhost

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

// attribute is a type of netlink attribute, as in linux/netfilter/nfnetlink_conntrack.h.
type attribute uint16

const (
	originalTuple, replyTuple attribute = 1, 2 // in a message
	addresses, ports          attribute = 1, 2 // in a tuple

	// In addresses. The destination is one more.
	source4, source6 attribute = 1, 3

	// In ports. ICMP's type and code follow its id.
	protocolNumber, sourcePort, destinationPort, icmp4ID, icmp6ID attribute = 1, 2, 3, 4, 7
)

const (
	getEntry     = unix.NFNL_SUBSYS_CTNETLINK<<8 | 1
	headersSize  = unix.SizeofNlMsghdr + 4 // netlink's and netfilter's
	maxReplySize = 1024                    // the tuples come first, and the rest may be cut off
)

var native = binary.NativeEndian

// conntrack asks the kernel for one connection at a time. The zero value is ready.
//
// It allocates nothing. The libraries for this leave 15 kB of garbage for each answer, and in a crowd, collecting that held up every packet.
type conntrack struct {
	fd     int
	opened bool
	buffer [maxReplySize]byte
}

func (c *conntrack) close() {
	if c.opened {
		unix.Close(c.fd)
		c.opened = false
	}
}

// behindNAT returns our end of a connection as the LAN knows it, or ENOENT if there is no such connection.
func (c *conntrack) behindNAT(k *classify.Key) (netip.AddrPort, error) {
	if k.Protocol == 0 {
		return netip.AddrPort{}, unix.ENOENT
	}
	entry, err := c.exchange(request(c.buffer[:0], k))
	if errors.Is(err, unix.EINVAL) && k.Protocol != classify.TCP && k.Protocol != classify.UDP {
		err = unix.ENOENT // a tuple that conntrack does not track in this form
	}
	if err != nil {
		return netip.AddrPort{}, err
	}
	// The kernel finds an entry by either of its tuples. The LAN host is the source of the other one.
	from := sourceOf(find(entry, originalTuple))
	if from.Addr() == k.Src.IP() {
		from = sourceOf(find(entry, replyTuple))
	}
	return from, nil
}

// exchange returns the reply's attributes. The kernel has replied by the time that a request is written.
func (c *conntrack) exchange(request []byte) (attributes []byte, err error) {
	if !c.opened {
		if c.fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER); err != nil {
			return nil, fmt.Errorf("no netlink socket: %w", err)
		}
		c.opened = true
	}
	if _, err := unix.Write(c.fd, request); err != nil {
		return nil, err
	}
	n, err := unix.Read(c.fd, c.buffer[:])
	switch {
	case err != nil:
		c.close() // or a late reply would pass for the next one
		return nil, err
	case n < headersSize:
		return nil, unix.EBADMSG
	case native.Uint16(c.buffer[4:]) == unix.NLMSG_ERROR:
		return nil, unix.Errno(-int32(native.Uint32(c.buffer[unix.SizeofNlMsghdr:])))
	}
	return c.buffer[headersSize:n], nil
}

// request appends the question for the connection that has k as one of its tuples.
func request(b []byte, k *classify.Key) []byte {
	family, source, from, to := byte(unix.AF_INET6), source6, k.Src[:], k.Dst[:]
	if k.Src.IP().Is4() {
		family, source, from, to = unix.AF_INET, source4, from[12:], to[12:]
	}
	b = append(b, make([]byte, headersSize)...)
	b[unix.SizeofNlMsghdr] = family
	b = nest(b, originalTuple, func(b []byte) []byte {
		b = nest(b, addresses, func(b []byte) []byte { return put(put(b, source, from...), source+1, to...) })
		return nest(b, ports, func(b []byte) []byte { return putPorts(put(b, protocolNumber, byte(k.Protocol)), k) })
	})
	native.PutUint32(b, uint32(len(b)))
	native.PutUint16(b[4:], getEntry)
	native.PutUint16(b[6:], unix.NLM_F_REQUEST)
	return b
}

// putPorts takes ICMP for the reply to a ping, whose id the key has as its port.
func putPorts(b []byte, k *classify.Key) []byte {
	port := func(b []byte, a attribute, port uint16) []byte { return put(b, a, byte(port>>8), byte(port)) }
	id, reply := icmp4ID, byte(header.ICMPv4EchoReply)
	switch k.Protocol {
	case classify.ICMP:
	case classify.ICMPv6:
		id, reply = icmp6ID, byte(header.ICMPv6EchoReply)
	default:
		return port(port(b, sourcePort, k.SrcPort), destinationPort, k.DstPort)
	}
	return put(put(port(b, id, k.DstPort), id+1, reply), id+2, 0)
}

func sourceOf(tuple []byte) netip.AddrPort {
	in := find(tuple, addresses)
	addr, ok := netip.AddrFromSlice(find(in, source4))
	if !ok {
		addr, _ = netip.AddrFromSlice(find(in, source6))
	}
	port := func(a attribute) uint16 {
		if value := find(find(tuple, ports), a); len(value) == 2 {
			return binary.BigEndian.Uint16(value)
		}
		return 0
	}
	return netip.AddrPortFrom(addr, cmp.Or(port(sourcePort), port(icmp4ID), port(icmp6ID)))
}

func padded(size int) int { return (size + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1) }

func put(b []byte, a attribute, value ...byte) []byte {
	b = native.AppendUint16(native.AppendUint16(b, uint16(unix.NLA_HDRLEN+len(value))), uint16(a))
	return append(append(b, value...), make([]byte, padded(len(value))-len(value))...)
}

func nest(b []byte, a attribute, inside func([]byte) []byte) []byte {
	start := len(b)
	b = inside(put(b, a|unix.NLA_F_NESTED))
	native.PutUint16(b[start:], uint16(len(b)-start))
	return b
}

// find returns an attribute's value, or nil.
func find(attributes []byte, a attribute) []byte {
	for len(attributes) >= unix.NLA_HDRLEN {
		size := int(native.Uint16(attributes))
		if size < unix.NLA_HDRLEN || size > len(attributes) {
			break
		}
		if attribute(native.Uint16(attributes[2:]))&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER) == a {
			return attributes[unix.NLA_HDRLEN:size]
		}
		attributes = attributes[min(padded(size), len(attributes)):]
	}
	return nil
}
