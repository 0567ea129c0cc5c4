package selfcheck

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFindsOurTableInTheBootFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "nftables.conf")
	for text, saved := range map[string]bool{"table inet filter {\n}\n# table netdev cgw_eth0\n": false, "flush ruleset\ntable netdev cgw_eth0 { # progname\n": true} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if p, err := SavedTable([]string{path}); err != nil || (p != nil) != saved || saved && !strings.Contains(p.Remedy, "delete the block") {
			t.Errorf("%q: %v, %v", text, p, err)
		}
	}
}
