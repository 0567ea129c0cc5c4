package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// household starts a real call, a backup and a page load every few seconds, on a line with a deep queue.
// The first device is named by the config, and the others by a file of leases.
func household(t testing.TB, names ...string) *home {
	need(t, "chromium")
	side := func(rate shaper.Rate) testbed.Side {
		return testbed.Side{ISP: rate, ISPQueue: rate.BytesIn(time.Second / 2)}
	}
	h := newHomeOf(t, testbed.Spec{RTT: 30 * time.Millisecond, Down: side(22 * shaper.Mbit), Up: side(5500 * shaper.Kbit)}, false)
	leases := filepath.Join(filepath.Dir(h.config), "dnsmasq.leases")
	must(t, os.WriteFile(leases, fmt.Appendf(nil, "0 02:00:00:00:00:01 192.168.77.11 %s *\n0 %v 192.168.77.12 %s *\n",
		names[1], h.link(h.Clients[2], "eth0").HardwareAddr, names[2]), 0o644))
	h.start(fmt.Sprintf("[download]\nrate = '20Mbit'\n[upload]\nrate = '5Mbit'\n[monitor]\nlisten = '127.0.0.1:9876'\nleases = '%s'\n"+
		"[[device]]\nname = '%s'\naddresses = '192.168.77.10'", leases, names[0]))
	ctx := t.Context()
	_, err1 := h.Path(0, 0).Stream(ctx, traffic.Chromium, 2500*shaper.Kbit)
	_, err2 := h.Path6(2, 2).Upload(ctx)
	must(t, errors.Join(err1, err2))
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		for traffic.Sleep(ctx, 5*time.Second) {
			_, _ = h.Path(1, 1).Load(ctx, traffic.Uniform(12, 600_000), &traffic.Meter{}) // only there to be seen
		}
	}()
	return h
}

const (
	graphPoints   = `Chart.getChart("rate-graph").data.datasets[0].data`
	nothingCutOff = `document.documentElement.scrollWidth <= innerWidth && [...document.querySelectorAll("td, small")].every(e => e.scrollWidth <= e.clientWidth + 1)`
)

func TestDashboardDuringARealCall(t *testing.T) {
	h := household(t, "<img src=x> TV", "<b>Laptop\x1b", "NAS")
	b := h.browse("http://127.0.0.1:9876/")
	b.resize(1200, 900, "light")
	b.shows("#verdict", "is shaping wan", "All is well.", "of 20 Mbit/s", "at the ISP")
	b.shows("#calls", "<img src=x> TV", "> 192.168.77.10:")
	b.await(`/[1-9]\d*×/.test(document.querySelector("#calls").innerText) && document.querySelectorAll("#calls tbody tr").length == 1`)
	b.shows("#devices", "<b>Laptop\n", "NAS", "2001:db8:77::12")
	b.click("#flows summary")
	b.shows("#flows", "[2001:db8:77::12]:", "192.168.77.10:", "established")
	b.await(`document.images.length == 0 && !document.querySelector("main b") && ` + nothingCutOff)
	b.await(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)
	b.resize(360, 700, "dark")
	b.await(`innerWidth == 360 && getComputedStyle(document.body).backgroundColor == "rgb(17, 21, 28)" && ` + nothingCutOff)

	h.gateway.Signal(syscall.SIGTERM)
	h.gateway.Wait()
	stopped := time.Now().Unix()
	b.shows("#summary", "does not answer")
	h.startAs("exec $GW -c $CONFIG", "msg=shaping")
	b.call("Page.reload", "{}")
	b.await(fmt.Sprintf("%s.some(p => p.x <= %d && p.y > 0.1)", graphPoints, stopped))
	b.await(`document.querySelector("button[value=minutes]").click() || ` + graphPoints + `.length > 0 && ` + graphPoints + `.every(p => p.x % 60 == 0)`)
}

func TestDashboardControls(t *testing.T) {
	need(t, "chromium", "busybox")
	const secret, markup, dashboard = "correct horse", "<img src=x onerror=alert(1)>", "http://192.168.77.1:9876/"
	for name, size := range map[string][2]int{"phone": {375, 740}, "desktop": {1280, 900}} {
		t.Run(name, func(t *testing.T) {
			h, yesterday := newFamily(t, testbed.Flaws{}), time.Now().Add(-24*time.Hour)
			h.storeDay(yesterday, `{"tv":{"name":"<b>TV","hours":[`+strings.Repeat("[900000000,10000000],", 23)+`[0,0]]},"nas":{"name":"NAS","hours":[`+strings.Repeat("[0,0],[20000000,500000000],", 11)+`[0,0]]}}`,
				fmt.Sprintf(`[{"kind":"call","at":%q,"seconds":1500,"trouble":true,"device":%q,"worst_wait_ms":340,"worst_loss_percent":1.2,"place":"wifi","busiest":"<b>TV","busiest_bps":18000000}]`,
					yesterday.Format(time.RFC3339), markup))
			h.start(h.familyConfig("[[device]]\nname = '" + markup + "'\naddress = '192.168.77.10'"))
			meters := h.transfers(2, false)
			b := h.browseFrom(h.Clients[2], "about:blank", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 192.168.77.1")
			open := func(url string) { b.call("Page.navigate", `{"url": %q}`, url) }
			b.resize(size[0], size[1], map[string]string{"phone": "dark", "desktop": "light"}[name])
			open(dashboard)
			b.shows("#devices", markup, h.link(h.Clients[0], "eth0").HardwareAddr.String(), "today", "confucius-gw password")
			send := func(options string) {
				b.await(`(window.sent = false, fetch("` + dashboard + `device", {method: "POST", body: '{"device":"nas","action":"pause"}', ` + options + `}).finally(() => sent = true), true)`)
				b.await("sent")
			}
			const asJSON = `headers: {"Content-Type": "application/json", Authorization: "Bearer %s"}`
			send(fmt.Sprintf(asJSON, ""))

			h.sh(h.Gateway, "echo "+secret+" | $GW password; ! grep -r horse $STATE_DIRECTORY")
			b.click(`button[aria-label^="Limit <img"]`)
			b.enter("password", "wrong horse")
			b.shows("#login", "rong password")
			b.picture(name + "-login")
			if orders := h.status().Orders; len(orders) > 0 {
				t.Fatalf("without the password: %+v", orders)
			}
			b.enter("password", secret)
			b.shows("#command", "Limit "+markup)
			b.picture(name + "-limit")
			b.enter("rate", "1")
			b.shows("#devices", "imited to 1 Mbit/s for another")
			h.wantShare("limited", 0.1, 0.15, meters...)
			b.await(`(scrollTo(0, 0), scrollY == 0)`)
			b.picture(name + "-top")

			if name == "phone" {
				b.await(`!document.querySelector("details[open]")`)
				b.click("#past summary")
			}
			b.click("#only-trouble")
			b.shows("#past", markup+"'s call or game", "25 min", "340 ms", "It waited on its Wi-Fi. The busiest device was <b>TV, with 18 Mbit/s.")
			b.await(`Chart.getChart("use-graph").data.datasets.some(d => d.label == "<b>TV" && d.data.includes(91e7))`)
			b.await(`document.images.length == 0 && !document.querySelector("main b") && ` + nothingCutOff)
			b.picture(name + "-past")
			b.click("#set-rates")
			b.enter("upload", "5")
			h.await("the new rate", func(s *status.Status) bool { return s.Upload.RateBPS == 5e6 && s.Download.RateBPS == 8e6 })

			// Another site's page gets nowhere, even with the login's token.
			token := b.call("Runtime.evaluate", `{"expression": "localStorage.token"}`).Result.Value
			h.launch(h.Gateway, "mkdir $STATE_DIRECTORY/site; cd $STATE_DIRECTORY/site; echo elsewhere >index.html; exec busybox httpd -f -p 192.168.77.1:8000")
			eventually(t, func() error {
				if output, code := h.try(h.Clients[2], "busybox wget -qO- -Y off http://192.168.77.1:8000/"); code != 0 {
					return errors.New(output)
				}
				return nil
			})
			open("http://192.168.77.1:8000/")
			b.shows("body", "elsewhere")
			send(fmt.Sprintf(asJSON, token))
			send(`mode: "no-cors", credentials: "include"`)
			if orders := h.status().Orders; len(orders) != 1 || orders[0].Action != status.Limit {
				t.Errorf("after another site's requests: %+v", orders)
			}
			open(dashboard)
			b.click(`button[aria-label^="Normal <img"]`)
			h.await("no order", func(s *status.Status) bool { return len(s.Orders) == 0 })
			h.sh(h.Gateway, "$GW password -remove")
			b.shows("#devices", "confucius-gw password")
		})
	}
}

func TestDashboardShowsAnUnseenQueueAsUnknown(t *testing.T) {
	need(t, "chromium")
	h := newHome(t)
	h.start(shaped + "[monitor]\nlisten = '127.0.0.1:9876'")
	_, err := h.Path(0, 0).QUICTransfer(t.Context()) // it gives no samples after its handshake
	must(t, err)
	b := h.browse("http://127.0.0.1:9876/")
	b.resize(1200, 900, "light")
	b.shows("#verdict", "the ISP's queue cannot be seen", "+ ?")
	b.await(`getComputedStyle(document.querySelector("h1")).color == getComputedStyle(document.querySelector(".dim")).color`)
	b.await(`Chart.getChart("delay-graph").data.datasets.map(d => d.data.at(-1)?.y != null).join() == "false,true"`)
}

func TestTheMonitorAnswersOnlyTheLANUnlessAsked(t *testing.T) {
	need(t, "busybox")
	for _, bridged := range []bool{false, true} {
		t.Run(fmt.Sprint("bridged ", bridged), func(t *testing.T) {
			h := newHome(t)
			h.sh(h.Gateway, "nft flush ruleset")
			lan, wan := testbed.LAN4, testbed.WAN4
			if bridged {
				h.becomeBridge()
				lan, wan = "192.168.77.2", "192.168.77.2"
				h.sh(h.Gateway, "ip addr add 192.168.77.2/24 dev lan; ip route add default via "+testbed.LAN4)
			}
			answers := func(from *testbed.Namespace, host string) bool {
				output, _ := h.try(from, "busybox wget -qO- -Y off http://"+host+":9876/healthz")
				return output == "ok\n"
			}
			const config = "[monitor]\nlisten = '0.0.0.0:9876'\n"
			h.start(config)
			if !answers(h.Clients[0], lan) || !answers(h.Gateway, "127.0.0.1") || answers(h.Gateway, "[::1]") || answers(h.ISP, wan) {
				t.Error("it must answer the LAN and itself, and neither IPv6 nor the WAN")
			}
			if h.reload(config+"from_wan = true", "msg=reloaded"); !answers(h.ISP, wan) {
				t.Error("from_wan has no effect")
			}
		})
	}
}

// BenchmarkScreenshots takes the picture for the README, and one at a phone's width, into the system's temporary folder.
// It prints the status too, for the manual.
func BenchmarkScreenshots(t *testing.B) {
	h := household(t, "Work laptop", "living-room-tv", "nas")
	time.Sleep(time.Minute)
	h.sh(h.Gateway, "echo only for the picture | $GW password; $GW device nas limit 4Mbit -for 2h")
	b := h.browse("about:blank")
	for name, size := range map[string][2]int{"light": {1100, 900}, "dark": {390, 900}} {
		b.resize(size[0], size[1], name)
		b.call("Page.navigate", `{"url": "http://127.0.0.1:9876/"}`)
		time.Sleep(5 * time.Second)
		b.await(`document.querySelector("#download b").textContent > 19`)
		must(t, os.WriteFile(filepath.Join(os.TempDir(), "dashboard-"+name+".png"), b.call("Page.captureScreenshot", "{}").Data, 0o644))
		fmt.Println(h.sh(h.Gateway, "$GW status"))
	}
}
