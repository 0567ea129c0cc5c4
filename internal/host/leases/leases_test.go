package leases

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestFormats(t *testing.T) {
	for format, text := range map[string]string{
		"dnsmasq": "1700000000 02:00:00:00:00:0a 192.168.1.10 Büro\x1b\u202e 01:02:00:00:00:00:0a\n0 02:00:00:00:00:0b 192.168.1.11 * *\nduid 00:01\n1700000000 42 2001:db8::5 six 00:01\n",
		"ISC": `# a comment
lease 192.168.1.10 {
  hardware ethernet 02:00:00:00:00:0c;
  client-hostname "earlier";
}
lease 192.168.1.10 {
  starts 1 2026/01/02 12:00:00;
  hardware ethernet 02:00:00:00:00:0A;
  client-hostname "B\303\274ro\033";
}
lease 192.168.1.11 {
}`,
		"Kea": "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state\r\n192.168.1.10,02:00:00:00:00:0a,,3600,1,1,0,0,Büro.,0\r\n192.168.1.11\r\n",
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "a.leases"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		var b Book
		b.Refresh([]string{dir + "/*.leases", dir + "/missing"}, time.Now())
		const mac = "02:00:00:00:00:0a"
		// By its address; by its MAC over IPv6; and not another device behind the same repeater.
		got := []string{b.Name("", []string{"192.168.1.10"}), b.Name(mac, []string{"2001:db8::a"}), b.Name(mac, []string{"192.168.1.11"})}
		if strings.Join(got, ",") != "Büro,Büro," {
			t.Errorf("%s gives %q", format, got)
		}
	}
}

func TestKeasNamesOutlastItsCleanupAndTheNewestCounts(t *testing.T) {
	dir := t.TempDir()
	for ending, leases := range map[string]string{
		".2": "10.0.0.1,cleaned\n10.0.0.2,stale\n10.0.0.3,stale", ".1": "10.0.0.2,moved\n10.0.0.3,stale", "": "10.0.0.3,fresh",
	} {
		if err := os.WriteFile(dir+"/kea-leases4.csv"+ending, []byte("address,hostname\n"+leases), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, pattern := range []string{"/kea-leases4.csv", "/*.csv", "/kea*"} {
		var b Book
		b.Refresh([]string{dir + pattern}, time.Now())
		got := []string{b.Name("", []string{"10.0.0.1"}), b.Name("", []string{"10.0.0.2"}), b.Name("", []string{"10.0.0.3"})}
		if strings.Join(got, ",") != "cleaned,moved,fresh" || b.Unread() != nil {
			t.Errorf("%s gives %q, and error %v", pattern, got, b.Unread())
		}
	}
}

func FuzzNamesStayPrintable(f *testing.F) {
	f.Add("lease 192.168.1.1 {\nclient-hostname \"\\033[2J\";\n}\n0 x 192.168.1.2 " + strings.Repeat("n", 300))
	f.Fuzz(func(t *testing.T, text string) {
		b := Book{names: map[string]string{}}
		parse(text, b.enter)
		for _, name := range b.names {
			if strings.ContainsAny(name, "\x1b\t\n") || len([]rune(name)) > maxName {
				t.Fatalf("%q", name)
			}
		}
	})
}
