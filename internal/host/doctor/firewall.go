package doctor

import (
	"fmt"

	"github.com/google/nftables"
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
