package selfcheck

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"confucius-gw/internal/host/textfile"
	"confucius-gw/internal/observe/status"
	"confucius-gw/tunnel"
)

// BootFiles is where distributions keep the firewall that is loaded at boot.
var BootFiles = []string{"/etc/nftables.conf", "/etc/sysconfig/nftables.conf", "/etc/nftables.d/*", "/etc/nftables/*"}

// SavedTable looks for a copy of the gateway's table in the files that match. Such a file usually loads, but when it does not,
// none of the firewall does. The error is for a file that it may not read.
func SavedTable(patterns []string) (problem *status.Problem, err error) {
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern) // the patterns are valid
		for _, path := range paths {
			text, unread := textfile.Load(path, 16<<20)
			if errors.Is(unread, os.ErrPermission) {
				err = fmt.Errorf("cannot read %s; use sudo", path)
			}
			for line := range strings.Lines(text) {
				if strings.HasPrefix(strings.TrimSpace(line), "table netdev "+tunnel.TablePrefix) {
					return &status.Problem{
						ID: status.SavedTable,
						Message: path + " has a copy of the gateway's table, so the whole firewall will fail to load while the gateway runs, " +
							"and on most kernels at a boot when the WAN is not there yet",
						Remedy: fmt.Sprintf("delete the block `%s` from that file", strings.Trim(line, " \t{\n")),
					}, nil
				}
			}
		}
	}
	return nil, err
}
