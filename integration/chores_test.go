package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	_ "time/tzdata"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const monitored = "[monitor]\nlisten = '0.0.0.0:9876'\nleases = 'LEASES'\n"

// newFamily is a home on the standard line, whose first three devices have leases as console, nas and Zoë.
func newFamily(t testing.TB, flaws testbed.Flaws) *home {
	side := testbed.Side{ISP: testRate.Times(1.1), ISPQueue: testRate.BytesIn(time.Second / 2)}
	spec := testbed.Spec{RTT: 20 * time.Millisecond, Down: side, Up: side}
	spec.Down.Flaws = flaws
	h := newHomeOf(t, spec, false)
	var leases []byte
	for i, name := range []string{"console", "NAS", "Zoë"} {
		leases = fmt.Appendf(leases, "0 %v %v %s *\n", h.link(h.Clients[i], "eth0").HardwareAddr, testbed.ClientAddr(i), name)
	}
	must(t, os.WriteFile(h.stateFile("dnsmasq.leases"), leases, 0o644))
	return h
}

func (h *home) stateFile(name string) string { return filepath.Join(filepath.Dir(h.config), name) }

// familyConfig shapes both ways, and has the monitor and the leases.
func (h *home) familyConfig(more string) string {
	return shaped + strings.Replace(monitored, "LEASES", h.stateFile("dnsmasq.leases"), 1) + more
}

func (h *home) restart(signal syscall.Signal) {
	h.gateway.Signal(signal)
	h.gateway.Wait()
	h.startAs("exec $GW -c $CONFIG -i wan", "msg=shaping")
}

// transfers starts a download or an upload on each of the first devices.
func (h *home) transfers(devices int, upward bool) (meters []*traffic.Meter) {
	for i := range devices {
		open := h.Path(i, i).Download
		if upward {
			open = h.Path6(i, i).Upload
		}
		meter, err := open(h.t.Context())
		must(h.t, err)
		meters = append(meters, meter)
	}
	return meters
}

// wantShare waits until the first meter has a part of what all get, while those fill most of the line.
func (h *home) wantShare(what string, least, most float64, meters ...*traffic.Meter) {
	h.t.Helper()
	eventually(h.t, func() error {
		rates, sum := traffic.Rates(h.t.Context(), 2*time.Second, meters...), shaper.Rate(0)
		for _, rate := range rates {
			sum += rate
		}
		if share := float64(rates[0]) / float64(sum); sum < testRate.Times(0.7) || share < least || share > most {
			return fmt.Errorf("%s: the rates are %v", what, rates)
		}
		h.t.Logf("%s: %v", what, rates)
		return nil
	})
}

// isCutOff allows for the first ping, which may be through before its device is known.
func (h *home) isCutOff(client int) bool {
	for _, server := range []fmt.Stringer{testbed.ServerAddr(0), testbed.ServerAddr6(0)} {
		if output, _ := h.try(h.Clients[client], fmt.Sprint("ping -nc5 -i0.2 -W0.5 ", server)); strings.Contains(output, "icmp_seq=5 ") {
			return false
		}
	}
	return true
}

func (h *home) awaitCutOff(client int) {
	h.t.Helper()
	eventually(h.t, func() error {
		if !h.isCutOff(client) {
			return errors.New("the device still has the internet")
		}
		return nil
	})
}

func TestChoresBoostAndLimit(t *testing.T) {
	for _, upward := range []bool{false, true} {
		t.Run(fmt.Sprint("upward ", upward), func(t *testing.T) {
			h := newFamily(t, testbed.Flaws{})
			h.start(h.familyConfig(""))
			meters := h.transfers(3, upward)
			h.wantShare("at first", 0.25, 0.42, meters...)
			wantText(t, h.sh(h.Gateway, "$GW device CONSOLE boost -for 1h; $GW status"), "console is boosted for another 1 h.\nwan: shaping", h.link(h.Clients[0], "eth0").HardwareAddr.String())
			h.wantShare("boosted", 0.7, 0.97, meters...)
			wantText(t, h.sh(h.Gateway, "$GW device 192.168.77.10 limit 1Mbit"), "console is limited to 1 Mbit/s until")
			h.wantShare("limited", 0.08, 0.15, meters...)
			wantText(t, h.sh(h.Gateway, "$GW device console normal"), "back to normal")
			h.wantShare("normal again", 0.25, 0.42, meters...)
		})
	}
}

func TestChoresPauseLastsAndTouchesNothingElse(t *testing.T) {
	need(t, "curl")
	h := newFamily(t, testbed.Flaws{})
	h.sh(h.Gateway, "nft add rule inet fw forward iifname lan oifname lan accept") // which br_netfilter needs
	h.start(h.familyConfig(""))
	probe, err := h.Path(2, 0).Probe(t.Context(), 10*time.Millisecond)
	must(t, err)
	other, send := h.udpPair()
	h.await("the device", func(s *status.Status) bool {
		return slices.ContainsFunc(s.Devices, func(d status.Device) bool { return d.Name == "Zoë" })
	})
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		for range 300 {
			send(make([]byte, 500))
			time.Sleep(3 * time.Millisecond)
		}
	}()
	wantText(t, h.sh(h.Gateway, "$GW device 'ZOE\u0308' pause -for 2h"), "Zoë is paused for another 2 h. A pause is no lock")
	paused := time.Now()
	<-sent
	wantDatagrams(t, other, 300)
	wantText(t, h.sh(h.Clients[2], "ping -nc1 192.168.77.11; curl -s --noproxy '*' http://192.168.77.1:9876/status.json"), `"paused":true`)
	if late := probe.Between(paused, time.Now()); len(late) > 0 {
		t.Errorf("%d packets were answered after the command had returned", len(late))
	}
	h.reload(h.familyConfig("[[device]]\nname = 'Tablet'\naddress = '192.168.77.12'"), "msg=reloaded")
	h.awaitCutOff(2)
	h.restart(syscall.SIGKILL)
	h.awaitCutOff(2)
	if s := h.status(); len(s.Orders) != 1 || s.Orders[0].LeftSeconds > 7200-time.Since(paused).Seconds()/2 || s.Upload.PausedPackets == 0 || len(s.Problems) > 0 {
		t.Errorf("after a restart: %+v, %+v", s.Orders, s.Problems)
	}
	h.sh(h.Gateway, "$GW device tablet pause -for 1s")
	eventually(t, func() error { return h.reaches(2, time.Second) })

	for args, want := range map[string]string{"tv pause": `no device is called "tv"`, "nas limit": "needs a rate", "nas pause -for 5": "a unit", "nas": "is missing"} {
		if output, code := h.try(h.Gateway, "$GW device "+args); code == 0 || !strings.Contains(output, want) {
			t.Errorf("%s ends with %d: %s", args, code, output)
		}
	}
}

// around is a window of two hours about now, by a zone's clocks.
func around(t *testing.T, zone string) string {
	in, err := time.LoadLocation(zone)
	must(t, err)
	now := time.Now().In(in)
	return now.Add(-time.Hour).Format("Mon 3:04 pm – ") + now.Add(time.Hour).Format("3:04 pm")
}

func TestChoresSchedulesGoByLocalTime(t *testing.T) {
	const zone = "Asia/Kathmandu"
	h := newFamily(t, testbed.Flaws{})
	h.write(h.familyConfig(fmt.Sprintf(`
		[[schedule]]
		device = 'console'
		when = '%s'
		download = '1Mbit'
		[[schedule]]
		device = 'zoë'
		when = '%[1]s'
		pause = true
		[[schedule]]
		device = 'nas'
		when = '%s'
		pause = true`, around(t, zone), around(t, "UTC"))))
	h.startAs("TZ="+zone+" exec $GW -c $CONFIG -i wan", "msg=shaping")
	h.awaitCutOff(2)
	h.wantShare("scheduled", 0.08, 0.15, h.transfers(2, false)...)
	wantText(t, h.sh(h.Gateway, "$GW status; $GW device zoë normal"), "console is given 1 Mbit/s down by schedule 1 for another", "no command now, but is paused by schedule 2")
	h.sh(h.Gateway, "$GW device zoë normal -for 30m")
	eventually(t, func() error { return h.reaches(2, time.Second) })
}

func TestChoresSchedulesWaitWhileTheClockIsBehind(t *testing.T) {
	h := newFamily(t, testbed.Flaws{})
	h.storeDay(time.Now().AddDate(0, 2, 0), `{}`, `[]`)
	h.write(h.familyConfig("[[schedule]]\ndevice = 'console'\nwhen = 'daily'\npause = true"))
	h.startAs("TZ=Nowhere/Land exec $GW -c $CONFIG -i wan", "msg=shaping")
	h.await("both hints", func(s *status.Status) bool {
		return len(s.Hints) == 2 && s.Hints[0].ID == status.NoTimeZone && s.Hints[1].ID == status.SchedulesWait && !s.Clock.Plausible && len(s.Orders) == 0
	})
	h.wantShaped(h.Path(0, 0))
}

func TestChoresADevicesTinCountsBothWays(t *testing.T) {
	for _, c := range []struct {
		tin         string
		upward      bool
		least, most float64
	}{{"bulk", false, 0.02, 0.12}, {"bulk", true, 0.02, 0.12}, {"video", false, 0.43, 0.7}, {"video", true, 0.43, 0.7}} {
		t.Run(fmt.Sprint(c.tin, " upward ", c.upward), func(t *testing.T) {
			h := newFamily(t, testbed.Flaws{})
			h.start(h.familyConfig("[[device]]\nname = 'Console'\ntin = '" + c.tin + "'"))
			h.wantShare(c.tin, c.least, c.most, h.transfers(4, c.upward)...)
		})
	}
}

// storeDay writes a day of the history, as an earlier run would have.
func (h *home) storeDay(day time.Time, devices, log string) {
	day = day.UTC()
	must(h.t, os.MkdirAll(h.stateFile("use-wan"), 0o755))
	must(h.t, os.WriteFile(h.stateFile(day.Format("use-wan/2006-01-02.json")),
		fmt.Appendf(nil, `{"version":1,"saved":%q,"devices":%s,"log":%s}`, day.Format(time.RFC3339), devices, log), 0o600))
}

func (h *home) history() (report ledger.Report) {
	must(h.t, json.Unmarshal([]byte(h.sh(h.Gateway, "$GW history -since 2h -json")), &report))
	return report
}

func TestChoresHistoryOfUseAndCalls(t *testing.T) {
	need(t, "curl", "promtool")
	h := newFamily(t, testbed.Flaws{Loss: 0.05})
	released := fmt.Sprintf(`{"version":1,"now":%d,"seconds":[],"minutes":[{"at":%[1]d,"download_bps":4242,"upload_bps":6,"call_delay_ms":7.5,"seconds":60}]}`, time.Now().Unix()/60*60-3600)
	must(t, os.WriteFile(h.stateFile("history-wan.json"), []byte(released), 0o644))
	h.start(h.familyConfig(""))
	_, err := h.Path(0, 0).Poser(t.Context(), shaper.Mbit, shaper.Mbit, 0) // RTP that never slows down
	must(t, err)
	download, err := h.Path(1, 1).Download(t.Context())
	must(t, err)
	hasTheCall := func(r ledger.Report) bool {
		return slices.ContainsFunc(r.Log, func(e ledger.Entry) bool {
			return e.Device == "console" && e.Trouble && e.WorstLossPercent > 2 && e.Seconds >= 10 && e.Busiest == "NAS"
		})
	}
	eventually(t, func() error {
		if r := h.history(); !hasTheCall(r) {
			return fmt.Errorf("the log is %+v", r.Log)
		}
		return nil
	})
	h.sh(h.Gateway, "$GW device nas pause")
	time.Sleep(2 * time.Second)
	h.restart(syscall.SIGTERM)
	r := h.history()
	at := slices.IndexFunc(r.Devices, func(u ledger.Use) bool { return u.Name == "NAS" })
	// It counts headers, and what waits behind a lost packet. A flow's first packets may be nobody's.
	if got := download.Bytes(); !hasTheCall(r) || at < 0 || r.Devices[at].Download < got*9/10 || r.Devices[at].Download > got*3/2 {
		t.Errorf("%d bytes were downloaded, and after a restart the history is %+v", got, r)
	}
	t.Log(h.sh(h.Gateway, "$GW history"))
	wantText(t, h.sh(h.Gateway, "$GW history -since Yesterday; curl -s --noproxy '*' http://127.0.0.1:9876/history.json"), "From ", "console's call or game", `"download_bps":4242`)

	// Only the names in bits, which were released, may go against Prometheus's advice. The alerts must name metrics that exist.
	const metrics = "curl -s --noproxy '*' http://127.0.0.1:9876/metrics"
	h.wantFlowing()
	h.status()
	wantText(t, h.sh(h.Gateway, metrics+" | grep -v _bits_per_second | promtool check metrics; "+metrics), `confucius_lan_device_info{id="`, `name="console"`,
		"confucius_shaping ", "confucius_calls ", "confucius_call_delay_seconds ", "confucius_overrun_packets_total{")
	h.sh(h.Gateway, "promtool test rules ../packaging/alerts_test.yml")
}
