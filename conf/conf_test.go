package conf

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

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

func TestARuleMayMakeACallWithoutATin(t *testing.T) {
	c := mustRead(t, "[confucius]\nreserve_of = 'Device'\n[[rule]]\nports = 1935\ncall = true")
	if r := c.Rules[0]; !r.Call || r.Tin != "" || len(c.Warnings) > 0 || c.Download.Queue.ReserveOf != "device" || c.Upload.Queue.ReserveOf != "device" {
		t.Errorf("%+v", c)
	}
	if again := mustRead(t, c.TOML()); !reflect.DeepEqual(again, c) {
		t.Errorf("read back as %+v", again)
	}
	for text, want := range map[string]string{"[[rule]]\nports = 1\ncall = false": "call = true", "[confucius]\nreserve_of = 'house'": `"line" "device"`} {
		if _, err := Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v", text, err)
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
	want := Default()
	want.Local, want.ProbeAtFixedRates = private, true
	if c := mustRead(t, string(raw)); !reflect.DeepEqual(c, want) {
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
		"local = 'lan'":                                {"local", "lan", `"private"`},
		"local = '0.0.0.0/0'":                          {"0.0.0.0/0", `"off"`},
		"link = 'cable'":                               {"cable", "docsis"},
		"rtt = 100":                                    {"rtt = 100", "100ms"},
		"download = '5Mbit'":                           {"[download]"},
		"[[device]]\nweight = 2":                       {"device 1", "address"},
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

func TestRatesThatCouldBeMisread(t *testing.T) {
	for text, want := range map[string]string{
		"100Mb": "100Mbit", "100 Mbps": "100Mbit", "100MBPS": "100Mbit", "12.5 MBps": "bytes", "12.5MB": "bytes", "900 kBps": "bytes",
		"0": "out of range", "3": `such as "3Mbit".`, "95000000": `such as "95000000kbit" or "95000000bit".`,
	} {
		rate, err := ParseRate(text)
		if got := fmt.Sprint(rate, " ", err, "."); !strings.Contains(got, want) {
			t.Errorf("%s gives %s", text, got)
		}
	}
}

func TestDoubtfulValuesLoadAsEverWithAWarning(t *testing.T) {
	for text, c := range map[string]struct{ same, warning string }{
		"[download]\nrate = '12.5 MBps'":              {"[download]\nrate = '12.5Mbit'", "download.rate: \"12.5 MBps\" is read as bits"},
		"[upload]\nmax_rate = '5MBps'":                {"[upload]\nmax_rate = '5Mbit'", "read as bits"},
		"[[device]]\naddress = '192.168.1.20/24'":     {"[[device]]\naddress = '192.168.1.0/24'", `all of 192.168.1.0/24; for one host write "192.168.1.20"`},
		"[zhuge]\nhosts = '10.0.0.1, 2001:db8::5/64'": {"[zhuge]\nhosts = ['10.0.0.1', '2001:db8::/64']", "all of 2001:db8::/64"},
	} {
		got, plain := mustRead(t, text), mustRead(t, c.same)
		if got.TOML() != plain.TOML() || len(plain.Warnings) != 0 || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], c.warning) {
			t.Errorf("%q warns %q, and its plain form %q", text, got.Warnings, plain.Warnings)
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

func TestDevicesAndRulesTakeBothNamesForAddresses(t *testing.T) {
	const text = "[[device]]\n%s = '192.168.1.2'\n[[rule]]\n%s = ['192.168.1.3']\ntin = 'voice'"
	usual, swapped := mustRead(t, fmt.Sprintf(text, "address", "addresses")), mustRead(t, fmt.Sprintf(text, "addresses", "address"))
	if len(usual.Rules[0].Addresses) != 1 || usual.TOML() != swapped.TOML() {
		t.Errorf("swapped, it reads as:\n%s", swapped.TOML())
	}
}

func TestMonitorKeys(t *testing.T) {
	got := mustRead(t, "[monitor]\nnames = 'Router.Home.Arpa., pi'\nfrom_wan = true\nleases = '/run/*.leases'").Monitor
	if !reflect.DeepEqual(got, Monitor{Names: []string{"router.home.arpa", "pi"}, FromWAN: true, Leases: []string{"/run/*.leases"}}) {
		t.Errorf("it reads as %+v", got)
	}
	for line, want := range map[string]string{"names = 'pi:9876'": "without a port", "leases = 'dnsmasq.leases'": "full path"} {
		if _, err := Read(strings.NewReader("[monitor]\n" + line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestLocalTakesTheWordPrivateAndPrefixes(t *testing.T) {
	for value, want := range map[string]int{"'private'": 4, "' Private '": 4, "['private', '100.64.0.1']": 5, "'10.0.0.0/8, fd00::/8'": 2, "[]": 0} {
		c := mustRead(t, "local = "+value)
		if again := mustRead(t, c.TOML()); len(c.Local) != want || !reflect.DeepEqual(again.Local, c.Local) {
			t.Errorf("%s reads as %v, and back as %v", value, c.Local, again.Local)
		}
	}
}
