package testbed

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"confucius-gw/internal/lab/traffic"
)

// addNeighbour gives the WAN a private subnet too, on which the ISP's box has an address.
func (n *Network) addNeighbour() error {
	return errors.Join(n.Gateway.Up("wan", neighbourWAN.String()), n.ISP.Up("wan", netip.PrefixFrom(neighbourAddr, neighbourWAN.Bits()).String()))
}

// PathOf returns a route's path, and what its client is to do with a datagram. That is heard, but for television:
// the ISP's box gets that across the line, and sends it on as multicast.
func (n *Network) PathOf(ctx context.Context, r Route, heard func([]byte)) (traffic.Path, func([]byte), error) {
	switch r.Server {
	case Neighbour:
		return traffic.Path{Client: n.Clients[r.Device].Host(ClientAddr(r.Device)), Server: n.ISP.Host(neighbourAddr)}, heard, nil
	case Television:
		box := n.ISP.Host(netip.MustParseAddr(ISP4))
		out, err := box.ListenUDP(traffic.Socket{})
		if err != nil {
			return traffic.Path{}, nil, err
		}
		context.AfterFunc(ctx, func() { out.Close() })
		relay := func(b []byte) { _, _ = out.WriteTo(b, net.UDPAddrFromAddrPort(tvChannel)) } // a loss like any other
		return traffic.Path{Client: box, Server: n.Servers.Host(ServerAddr(0))}, relay, nil
	}
	return n.Path(r.Device, r.Server), heard, nil
}
