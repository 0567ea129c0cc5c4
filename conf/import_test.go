package conf

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"confucius-gw/internal/testkit"
)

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
		"foreign-options.uci":    {"wan", "rate=258048000bit wash=false diffserv=besteffort overhead=14", "rate=36864000bit isolation=flows", "itarget"},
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

func TestImportsAsTCAndSQMWouldRead(t *testing.T) {
	const (
		fast, slow = "rate=50000000bit", "rate=5000000bit"
		add        = "tc qdisc add dev wan root cake bandwidth 5mbit "
		sqm        = "IFACE=wan\nDOWNLINK=50000\nUPLINK=5000\n"
	)
	for text, want := range map[string]struct{ iface, down, up string }{
		"$ tc qdisc show dev wan\nqdisc cake 1: root bandwidth 5Mbit\n$ tc -s qdisc ls dev ifb4wan\nqdisc cake 2: root bandwidth 50Mbit": {"wan", fast, slow},
		"qdisc cake 1: dev wan root bandwidth 5Mbit\nqdisc cake 2: dev ifb-wan root bandwidth 50Mbit":                                    {"wan", fast, slow},
		"qdisc cake 1: dev ifb0 root bandwidth 50Mbit\nqdisc cake 2: dev wan root bandwidth 5Mbit":                                       {"wan", fast, slow},
		"qdisc cake 1: dev enx02005e1000ff root bandwidth 5Mbit\nqdisc cake 2: dev ifb4enx02005e10 root bandwidth 50Mbit":                {"enx02005e1000ff", fast, slow},
		"qdisc cake_mq 1: dev wan root bandwidth 5Mbit\nqdisc cake 0: dev wan parent 1:1 bandwidth 2500Kbit":                             {"wan", "rate=off", slow},
		"W=wan; R=50\nO='nat wash'\ntc qdisc replace dev ifb4${W} root cake bandwidth ${R}mbit $O":                                       {"wan", fast + " nat=true wash=true", "rate=off"},

		"qdisc cake 1: dev wan root bandwidth 5Mbit raw overhead 0":  {"wan", "", "overhead=14"},
		"qdisc cake 1: dev ppp0 root bandwidth 5Mbit raw overhead 0": {"ppp0", "", "overhead=0"},
		add + "raw overhead 10":  {"wan", "", "overhead=24"},
		add + "conservative raw": {"wan", "", "overhead=14 framing=none"},
		add + "docsis nat\ntc qdisc change dev wan root cake docsis bandwidth 50mbit": {"wan", "", fast + " overhead=18 nat=true"},
		add + "\ntc qdisc change dev wan root cake pppoe-ptm":                         {"wan", "", slow + " overhead=30"},
		add + "nat docsis\ntc qdisc del dev wan root\n" + add:                         {"wan", "", "nat=false overhead=14"},

		sqm + "SCRIPT=piece_of_cake.qos\nQDISC=fq_codel\nEQDISC_OPTS=ack-filter": {"wan", "nat=true overhead=14", "nat=true isolation=triple-isolate ack_filter=conservative"},
		sqm + "SCRIPT=layer_cake.qos\nEGRESS_CAKE_OPTS='diffserv4 wash'\nINGRESS_CAKE_OPTS='diffserv8 nat ingress'": {
			"wan", "diffserv=besteffort ingress=true nat=true", "diffserv=diffserv4 wash=true nat=false",
		},
		"# uci show sqm\nsqm.eth1=queue\nsqm.eth1.interface='eth0.2'\nsqm.eth1.download='50000'\nsqm.eth1.upload='5000'\nsqm.eth1.script='layer_cake.qos'\nsqm.eth1.eqdisc_opts='nat ack-filter'": {
			"eth0.2", fast, slow + " ack_filter=conservative",
		},
		"sqm.@queue[0].enabled='0'\nsqm.@queue[0].interface=wan\nsqm.@queue[1].interface=wan\nsqm.@queue[1].upload=5000": {"wan", "rate=off", slow},

		"qdisc cake 1: dev ext0 root bandwidth 5Mbit\nqdisc cake 2: dev wanifb root bandwidth 50Mbit": {"ext0", fast, slow},
		"qdisc hfsc 1: dev wan root\nqdisc cake 13: dev wan parent 1:13 bandwidth unlimited nat":      {"wan", "rate=off", "rate=auto nat=true"},
		"tc qdisc add dev wan root handle 1: htb\ntc qdisc add dev wan parent 1:1 cake":               {"wan", "", "rate=auto"},
		"qdisc htb 1: dev wan root\nqdisc cake 2: dev wan parent 1:1 bandwidth 5Mbit":                 {"wan", "", slow},
		"tc qdisc add dev wan root handle 1: htb\ntc qdisc replace dev wan root cake":                 {"wan", "", "rate=unlimited"},

		sqm + "SCRIPT=simple.qos": {"wan", "nat=false isolation=flows", "diffserv=diffserv3 isolation=flows"},
	} {
		t.Run(text, func(t *testing.T) {
			c, _ := mustImport(t, []byte(text), "")
			wantKeys(t, &c, &c.Download, want.down)
			if wantKeys(t, &c, &c.Upload, want.up); c.Interface != want.iface {
				t.Errorf("the interface is %q", c.Interface)
			}
		})
	}
}

func TestAnIFBThatIsNamedAfterItsInterfaceIsThatOnesDownload(t *testing.T) {
	const listing = "qdisc cake 1: dev lte root\nqdisc cake 2: dev wan root\nqdisc cake 3: dev wan-ifb root bandwidth 50Mbit"
	for iface, want := range map[string]string{"wan": "rate=50000000bit", "lte": "rate=off"} {
		c, _ := mustImport(t, []byte(listing), iface)
		wantKeys(t, &c, &c.Download, want)
	}
}

func TestImportRefusals(t *testing.T) {
	for text, want := range map[string]string{
		tcScript + "tc qdisc add dev lte root cake":                                                      "-i",
		"IFACE=eth0\nUPLINK=$(reboot)":                                                                   "$(reboot)",
		"tc qdisc add dev $IF root cake":                                                                 "$IF",
		"W=a\nW=b\ntc qdisc add dev $W root cake":                                                        "variable",
		"R=$(cat rate)\ntc qdisc add dev wan root cake bandwidth $R":                                     "is not run",
		"qdisc cake 1: root bandwidth 5Mbit\nqdisc cake 2: root bandwidth 50Mbit":                        "without `dev`",
		"qdisc cake 1: root bandwidth 50Mbit ingress":                                                    "without `dev`",
		"tc qdisc add dev wan root cake bandwidth 1mbit\ntc qdisc add dev wan root cake bandwidth 2mbit": "twice",
		"qdisc cake 1: dev a root\nqdisc cake 2: dev b root\nqdisc cake 3: dev ifb0 root":                "a or b",
		"hello": "no SQM or CAKE",
	} {
		if _, err := Import(strings.NewReader(text), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v lacks %q", text, err, want)
		}
	}
}

func FuzzImport(f *testing.F) {
	f.Add(tcScript)
	f.Add("sqm.a=queue\nsqm.a.upload='900'")
	f.Add("config queue\n option interface 'wan'\n option upload '900'\n option linklayer atm\n option eqdisc_opts 'nat mpu 64'")
	f.Add("IFACE=eth0\nDOWNLINK=\"1000\"\nSCRIPT=layer_cake.qos")
	f.Fuzz(func(t *testing.T, text string) {
		if imported, err := Import(strings.NewReader(text), ""); err == nil {
			mustRead(t, imported.TOML)
		}
	})
}
