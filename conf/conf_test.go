package conf

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"confucius-gw/internal/testkit"
	"confucius-gw/sched"
)

func mustRead(t *testing.T, text string) Config {
	t.Helper()
	c, err := Read(strings.NewReader(text))
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return c
}

// wantKeys checks a direction's effective keys, given as "name=value" words.
func wantKeys(t *testing.T, c *Config, d *Direction, want string) {
	t.Helper()
	got := map[string]string{}
	for _, k := range c.directionKeys(d) {
		if k.show != nil {
			got[k.name] = strings.Trim(k.show(), `"`)
		}
	}
	for pair := range strings.FieldsSeq(want) {
		if name, value, _ := strings.Cut(pair, "="); got[name] != value {
			t.Errorf("%s = %s, want %s", name, got[name], value)
		}
	}
}

// The file in testdata uses every key of the first release. It must always load, unedited.
func TestFirstReleaseFileLoadsWholeAndPrintsBack(t *testing.T) {
	c, err := Load("testdata/v1.toml")
	if err != nil {
		t.Fatal(err)
	}
	want, err := os.ReadFile("testdata/v1.effective.toml")
	if err != nil {
		t.Fatal(err)
	}
	if got := c.TOML(); got != string(want) {
		t.Errorf("effective config:\n%s", got)
	}
	if again := mustRead(t, c.TOML()); !reflect.DeepEqual(again, c) {
		t.Errorf("read back as\n%+v\nwant\n%+v", again, c)
	}
}

func TestExampleIsTheDefaultAndItsCommentsAreValid(t *testing.T) {
	raw, err := os.ReadFile("../gw.example.toml")
	if err != nil {
		t.Fatal(err)
	}
	if c := mustRead(t, string(raw)); !reflect.DeepEqual(c, Default()) {
		t.Errorf("the example is not the default:\n%s", c.TOML())
	}
	_, body, _ := strings.Cut(string(raw), "\n\n")
	if c := mustRead(t, strings.ReplaceAll("\n"+body, "\n# ", "\n")); len(c.Devices) != 1 || len(c.Rules) != 1 {
		t.Errorf("uncommented, the example gives:\n%s", c.TOML())
	}
}

func TestLooselySavedFilesReadAsTheCleanOne(t *testing.T) {
	const clean = "[download]\nrate = \"95Mbit\"\nack_filter = \"aggressive\"\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(clean)
		return text
	}
	for name, text := range map[string]string{
		"BOM":          "\ufeff" + clean,
		"CRLF":         strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16LE":     utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":     utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16, bare": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"code page":    "# B\xfcro\n" + clean,
		"spelling":     "[Download]\nRate = \" 95\u00a0Mbps\"\nack-filter = \"Aggressive\"",
		"other units":  strings.Replace(clean, "95Mbit", "0.095 gbit/s", 1),
	} {
		if !reflect.DeepEqual(mustRead(t, text), mustRead(t, clean)) {
			t.Errorf("%s reads differently", name)
		}
	}
}

func TestReserveAppliesBothWaysAndPrintsBack(t *testing.T) {
	for text, want := range map[string]sched.Fraction{`"0%"`: 0, "0": 0, `" 33.33 %"`: 0.3333, "'12.5\u00a0%'": 0.125, `"90%"`: 0.9} {
		c := mustRead(t, "[confucius]\nreserve = "+text)
		if c.Download.Queue.Reserve != want || c.Upload.Queue.Reserve != want || !reflect.DeepEqual(mustRead(t, c.TOML()), c) {
			t.Errorf("%s reads as %v and %v", text, c.Download.Queue.Reserve, c.Upload.Queue.Reserve)
		}
	}
}

func TestErrorsNameTheKeyTheValueAndTheFix(t *testing.T) {
	for text, want := range map[string][]string{
		"[download]\nrate = 95":                        {"download.rate = 95", `"95Mbit"`},
		"[download]\nrate = 95Mbit":                    {"line 2", "quotes"},
		"[upload]\nrate = '1,5Mbit'":                   {"upload.rate", "1,5Mbit", "decimal point"},
		"[upload]\nrate = '5 MB/s'":                    {"5 MB/s", "bits"},
		"[upload]\nrate = '1bit'":                      {"1bit", "8kbit to 100Gbit"},
		"[upload]\nrat = '1Mbit'":                      {`upload.rat = "1Mbit"`, "unknown", "rate"},
		"[upload]\noverhead = 300":                     {"overhead = 300", "-64 to 256"},
		"[upload]\ncake = 'fwmark 0xff'":               {"fwmark", "[[rule]]"},
		"[upload]\ncake = 'rtt'":                       {"rtt needs a value"},
		"[upload]\nmin_rate='9Mbit'\nmax_rate='1Mbit'": {"min_rate", "9Mbit", "lower"},
		"[confucius]\nreserve = 0.5":                   {"confucius.reserve = 0.5", `"50%"`},
		"[confucius]\nreserve = 50%":                   {"line 2", "quotes"},
		"[confucius]\nreserve = '100%'":                {"100%", "0% to 90%"},
		"[confucius]\nreserve = '12,5%'":               {"12,5%", "decimal point"},
		"link = 'cable'":                               {"cable", "docsis"},
		"rtt = 100":                                    {"rtt = 100", "100ms"},
		"download = '5Mbit'":                           {"[download]"},
		"[[device]]\nname = 'tv'":                      {"device 1", "address"},
		"[[device]]\nname = 'B\xfcro'":                 {"name", "UTF-8"},
		"[[rule]]\nports = [70000]\ntin = 'voice'":     {"rule 1", "70000", "65535"},
		"[[rule]]\nports = [53]\ntin = 5":              {"rule 1", "diffserv3", "voice"},
		strings.Repeat("a.", 5000) + "a = 1":           {"dotted keys"},
		strings.Repeat("#", maxFileSize+1):             {"limit"},
	} {
		_, err := Read(strings.NewReader(text))
		for _, part := range want {
			if err == nil || !strings.Contains(err.Error(), part) {
				t.Errorf("%.60q: error %v lacks %q", text, err, part)
			}
		}
	}
}

func mustImport(t *testing.T, raw []byte, iface string) (Config, string) {
	t.Helper()
	imported, err := Import(bytes.NewReader(raw), iface)
	if err != nil {
		t.Fatal(err)
	}
	return mustRead(t, imported.TOML), strings.Join(imported.Remarks, "\n")
}

func TestImportsRealSetups(t *testing.T) {
	cases := map[string]struct{ iface, down, up, remark string }{
		"adsl.iface.conf": {"eth0",
			"rate=10600000bit overhead=10 framing=atm isolation=dual-dsthost ack_filter=conservative wash=true diffserv=besteffort",
			"rate=795000bit overhead=10 framing=atm isolation=dual-srchost ack_filter=conservative wash=false diffserv=besteffort", ""},
		"advanced.uci": {"pppoe-wan",
			"rate=900000000bit overhead=34 mpu=68 framing=none ingress=true nat=true wash=false isolation=dual-dsthost",
			"rate=45000000bit overhead=34 mpu=68 nat=true isolation=dual-srchost diffserv=besteffort", ""},
		"command.tc": {"eth2", "rate=off",
			"rate=5415000bit overhead=38 mpu=84 diffserv=diffserv4 nat=true isolation=dual-srchost ack_filter=conservative", "download"},
		"foreign-options.uci":    {"wan", "rate=258048000bit wash=false diffserv=besteffort overhead=0", "rate=36864000bit isolation=flows", "itarget"},
		"pppoe.uci":              {"pppoe-wan", "rate=950000000bit overhead=34 mpu=0 wash=true", "rate=950000000bit isolation=triple-isolate", ""},
		"show-old.tc":            {"eth0.2", "rate=19000000bit wash=true overhead=14 nat=false", "rate=1029000bit diffserv=besteffort rtt=100ms", ""},
		"show-unlimited.tc":      {"ppp0", "rate=unlimited overhead=27 ingress=true wash=true", "rate=unlimited diffserv=diffserv3 nat=true", ""},
		"third-party-script.uci": {"eth5", "rate=2000000bit diffserv=diffserv3 wash=false", "rate=6000000bit", "autorate-ct.qos"},
		"two-queues.uci":         {"ge00", "rate=10000000bit diffserv=besteffort", "rate=2000000bit diffserv=diffserv3", ""},
		"zero-rates.uci":         {"eth0.1", "rate=off", "rate=off", "off"},
	}
	for _, path := range testkit.Data(t, "sqm/*") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, known := cases[filepath.Base(path)]
			raw, err := os.ReadFile(path)
			if err != nil || !known {
				t.Fatalf("known: %v, error: %v", known, err)
			}
			c, remarks := mustImport(t, raw, want.iface)
			wantKeys(t, &c, &c.Download, want.down)
			wantKeys(t, &c, &c.Upload, want.up)
			if c.Interface != want.iface || !strings.Contains(remarks, want.remark) {
				t.Errorf("interface %s, remarks:\n%s", c.Interface, remarks)
			}
		})
	}
}

const tcScript = `sudo tc qdisc del dev wan root 2>/dev/null
sudo tc qdisc replace dev wan root cake bandwidth 2mbps \
    pppoe-ptm ether-vlan fwmark 0xff metro
tc qdisc add dev ifb0 root handle 1: cake bandwidth 50000000 besteffort ingress
tc filter add dev wan parent ffff: matchall action mirred egress redirect dev ifb0
`

func TestImportsATCScript(t *testing.T) {
	c, remarks := mustImport(t, []byte(tcScript), "")
	wantKeys(t, &c, &c.Upload, "rate=16000000bit overhead=34 framing=ptm rtt=10ms")
	wantKeys(t, &c, &c.Download, "rate=50000000bit overhead=14 ingress=true")
	if !strings.Contains(remarks, "fwmark") {
		t.Errorf("no remark on fwmark in:\n%s", remarks)
	}
}

func TestImportRefusals(t *testing.T) {
	for text, want := range map[string]string{
		tcScript + "tc qdisc add dev lte root cake": "-i",
		"IFACE=eth0\nUPLINK=$(reboot)":              "$(reboot)",
		"tc qdisc add dev $IF root cake":            "$IF",
		"hello":                                     "no SQM or CAKE",
	} {
		if _, err := Import(strings.NewReader(text), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v lacks %q", text, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	seed, _ := os.ReadFile("testdata/v1.toml")
	f.Add(string(seed))
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := Read(strings.NewReader(text)); err == nil {
			if again := mustRead(t, c.TOML()); again.TOML() != c.TOML() {
				t.Errorf("%s\nreads back as\n%s", c.TOML(), again.TOML())
			}
		}
	})
}

func FuzzImport(f *testing.F) {
	f.Add(tcScript)
	f.Add("config queue\n option interface 'wan'\n option upload '900'\n option linklayer atm\n option eqdisc_opts 'nat mpu 64'")
	f.Add("IFACE=eth0\nDOWNLINK=\"1000\"\nSCRIPT=layer_cake.qos")
	f.Fuzz(func(t *testing.T, text string) {
		if imported, err := Import(strings.NewReader(text), ""); err == nil {
			mustRead(t, imported.TOML)
		}
	})
}
