package doctor

import (
	"fmt"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"confucius-gw/tunnel"
)

func flowOffload() error {
	var conn nftables.Conn
	tables, err := conn.ListTables()
	for _, t := range tables {
		if flowtables, _ := conn.ListFlowtables(t); len(flowtables) > 0 { // an error means that the kernel has none
			return fmt.Errorf("table %s has the flowtable %s, and offloaded flows can escape shaping; turn flow offloading off", t.Name, flowtables[0].Name)
		}
	}
	return err
}

// macRules finds rules that read the Ethernet header, which a download packet no longer has when it comes back.
func macRules() error {
	var conn nftables.Conn
	chains, err := conn.ListChains()
	for _, c := range chains {
		if strings.HasPrefix(c.Table.Name, tunnel.TablePrefix) || c.Table.Family == nftables.TableFamilyBridge || c.Table.Family == nftables.TableFamilyARP {
			continue
		}
		rules, _ := conn.GetRules(c.Table, c) // the library cannot read every rule
		for _, r := range rules {
			for _, e := range r.Exprs {
				if readsMAC(e) {
					return fmt.Errorf("chain %s of table %s matches MAC addresses; that is fine for the LAN, but packets from the WAN "+
						"will have none, so match those by IP address or interface", c.Name, c.Table.Name)
				}
			}
		}
	}
	return err
}

func readsMAC(e expr.Any) bool {
	switch e := e.(type) {
	case *expr.Payload:
		return e.Base == expr.PayloadBaseLLHeader
	case *expr.Match:
		return e.Name == "mac"
	}
	return false
}
