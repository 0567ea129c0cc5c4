package testbed

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// The gateway's and the ISP's addresses.
const (
	LAN4, LAN6 = "192.168.77.1", "2001:db8:77::1"
	WAN4, WAN6 = "203.0.113.2", "2001:db8:1::2"
	ISP4, ISP6 = "203.0.113.1", "2001:db8:1::1"
)

// ClientAddr6 returns a client's IPv6 address.
func ClientAddr6(i int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8:77::%d", 10+i)) }

// ServerAddr6 returns a server's IPv6 address.
func ServerAddr6(i int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8:2::%d", 1+i)) }

// Network is the namespaces of a testbed. In Gateway, the bridge "lan" has the clients and "wan" leads to
// the ISP's "wan". IPv4 goes through NAT and IPv6 is routed.
type Network struct {
	Clients               []*Namespace
	Gateway, ISP, Servers *Namespace // the last two are one if there is no delay between them

	down, up *wire
	air      *air
	vpn      bool
	undo     []func()
}

// NewNetwork builds a network with nothing that shapes. With bareIP the WAN has no link layer, as
// PPP has none, and the delay is on the WAN itself.
func NewNetwork(spec Spec, bareIP bool) (*Network, error) {
	n := &Network{Clients: make([]*Namespace, max(Hosts, len(spec.Clients)))}
	n.down, n.up = newWires(&spec)
	if err := n.build(&spec, bareIP); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Network) build(spec *Spec, bareIP bool) (err error) {
	spaces := []**Namespace{&n.Gateway, &n.ISP}
	for i := range n.Clients {
		spaces = append(spaces, &n.Clients[i])
	}
	delayed := spec.RTT > 0 && !bareIP
	if delayed {
		spaces = append(spaces, &n.Servers)
	}
	for _, ns := range spaces {
		if *ns, err = NewNamespace(); err != nil {
			return err
		}
		n.undo = append(n.undo, (*ns).Close)
	}
	if bareIP {
		err = n.delayLine("wan", n.Gateway, n.ISP)
	} else {
		err = n.Gateway.Cable("wan", n.ISP, "wan")
	}
	errs := []error{err, n.addClients(spec)}
	serversOn := "lo"
	if delayed {
		serversOn = "line" // a browser makes no calls from the loopback
		errs = append(errs, n.reachServers(spec))
		if spec.FirstWindow != 0 {
			errs = append(errs, n.Servers.setFirstWindow("line", spec.FirstWindow))
		}
	} else {
		n.Servers = n.ISP
	}
	for i := range spec.servers() {
		errs = append(errs, n.Servers.Up(serversOn, ServerAddr(i).String()+"/32", ServerAddr6(i).String()+"/128"))
	}
	if errs = append(errs, n.equipClients(spec), n.ConfigureISP()); spec.System.Linux() {
		return errors.Join(append(errs, n.ISP.Route("wan", "192.168.77.0/24", WAN4))...)
	}
	if spec.Neighbour {
		errs = append(errs, n.addNeighbour())
	}
	return errors.Join(append(errs, n.Gateway.Up("lan", LAN4+"/24", LAN6+"/64"), n.ConfigureWAN(), n.Gateway.Do(masquerade))...)
}

// join brings an interface up with the default routes through it.
func join(ns *Namespace, name, gateway4, gateway6 string, prefixes ...string) error {
	return errors.Join(ns.Up(name, prefixes...), ns.Route(name, "0.0.0.0/0", gateway4), ns.Route(name, "::/0", gateway6))
}

func (n *Network) addClients(spec *Spec) error {
	var errs []error
	var ports []string
	if spec.hasWiFi() {
		errs, ports = append(errs, n.addAccessPoint(spec)), append(ports, airPort)
	}
	for i, client := range n.Clients {
		if port := fmt.Sprint("port", i); spec.Client(i).WiFi == 0 {
			errs, ports = append(errs, n.Gateway.Cable(port, client, "eth0")), append(ports, port)
		}
		errs = append(errs, join(client, "eth0", LAN4, LAN6, ClientAddr(i).String()+"/24", ClientAddr6(i).String()+"/64"))
	}
	return errors.Join(append(errs, n.Gateway.bridge("lan", ports...))...)
}

// ConfigureWAN gives the gateway's WAN its addresses and routes.
func (n *Network) ConfigureWAN() error {
	return join(n.Gateway, "wan", ISP4, ISP6, WAN4+"/24", WAN6+"/64")
}

// ConfigureISP does the same for the other end.
func (n *Network) ConfigureISP() error {
	return errors.Join(n.ISP.Up("wan", ISP4+"/24", ISP6+"/64"), n.ISP.Route("wan", "2001:db8:77::/64", WAN6))
}

func masquerade() error {
	var conn nftables.Conn
	table := conn.AddTable(&nftables.Table{Name: "masq", Family: nftables.TableFamilyIPv4})
	chain := conn.AddChain(&nftables.Chain{
		Name: "out", Table: table, Type: nftables.ChainTypeNAT, Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource,
	})
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
		&expr.Meta{Key: expr.MetaKeyOIFNAME, Register: 1}, &expr.Cmp{Register: 1, Data: []byte("wan")}, &expr.Masq{},
	}})
	return conn.Flush()
}

// Path returns the IPv4 path between a client and a server.
func (n *Network) Path(client, server int) traffic.Path {
	if n.vpn && client == 0 {
		return traffic.Path{Client: n.Clients[0].Host(vpnClient), Server: n.Servers.Host(vpnServer)}
	}
	return traffic.Path{Client: n.Clients[client].Host(ClientAddr(client)), Server: n.Servers.Host(ServerAddr(server))}
}

// Path6 returns the IPv6 path between a client and a server.
func (n *Network) Path6(client, server int) traffic.Path {
	return traffic.Path{Client: n.Clients[client].Host(ClientAddr6(client)), Server: n.Servers.Host(ServerAddr6(server))}
}

// SetISP changes the rates of the bottleneck beyond the gateway.
func (n *Network) SetISP(down, up shaper.Rate) {
	n.down.rate.Store(int64(down))
	n.up.rate.Store(int64(up))
}

// SetDetour delays what comes from one server, or from all.
func (n *Network) SetDetour(from netip.Addr, more time.Duration) {
	n.down.detour.Store(&detour{from, more})
}

// Close takes the network apart.
func (n *Network) Close() {
	for _, undo := range slices.Backward(n.undo) {
		undo()
	}
	n.undo = nil
}
