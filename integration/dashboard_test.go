package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// browser drives headless Chromium through its debugging pipe.
type browser struct {
	t       testing.TB
	to      *os.File
	from    *bufio.Reader
	id      int
	session string
}

type devtoolsResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

func (h *home) browse(url string) *browser {
	theirIn, to, err1 := os.Pipe()
	from, theirOut, err2 := os.Pipe()
	must(h.t, errors.Join(err1, err2))
	profile, err := os.MkdirTemp("", "chromium") // not TempDir, which fails the test if a last write races its removal
	must(h.t, err)
	cmd := exec.Command("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars", "--no-proxy-server",
		"--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe", "--user-data-dir="+profile)
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	process, err := h.Gateway.Launch(cmd)
	must(h.t, errors.Join(err, theirIn.Close(), theirOut.Close(), from.SetReadDeadline(time.Now().Add(5*patience))))
	h.t.Cleanup(func() {
		process.Kill()
		_ = errors.Join(to.Close(), from.Close(), os.RemoveAll(profile))
	})
	b := &browser{t: h.t, to: to, from: bufio.NewReader(from)}
	target := b.call("Target.createTarget", `{"url": %q}`, url).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId": %q, "flatten": true}`, target).SessionID
	return b
}

func (b *browser) call(method, params string, args ...any) devtoolsResult {
	b.t.Helper()
	b.id++
	_, err := fmt.Fprintf(b.to, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.id, b.session, method, fmt.Sprintf(params, args...))
	must(b.t, err)
	for {
		raw, err := b.from.ReadBytes(0)
		must(b.t, err)
		var reply struct {
			ID     int
			Result devtoolsResult
		}
		if must(b.t, json.Unmarshal(raw[:len(raw)-1], &reply)); reply.ID == b.id {
			return reply.Result
		}
	}
}

// await waits until an expression is true in the page.
func (b *browser) await(expression string) {
	b.t.Helper()
	eventually(b.t, func() error {
		if b.call("Runtime.evaluate", `{"expression": %q}`, "String("+expression+")").Result.Value != "true" {
			return fmt.Errorf("%s is false in:\n%s", expression, b.call("Runtime.evaluate", `{"expression": "document.body.innerText"}`).Result.Value)
		}
		return nil
	})
}

func (b *browser) resize(width, height int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", `{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": %v}`, width, height, width < 600)
	b.call("Emulation.setEmulatedMedia", `{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme)
}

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

// shows waits until a part of the page has all of the texts.
func (b *browser) shows(selector string, texts ...string) {
	b.t.Helper()
	list, _ := json.Marshal(texts) // strings always encode
	b.await(fmt.Sprintf("%s.every(text => document.querySelector(%q).innerText.includes(text))", list, selector))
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
	b := h.browse("http://127.0.0.1:9876/")
	for name, size := range map[string][2]int{"light": {1100, 656}, "dark": {390, 1900}} {
		b.resize(size[0], size[1], name)
		time.Sleep(5 * time.Second)
		b.await(`document.querySelector("#download b").textContent > 19`)
		must(t, os.WriteFile(filepath.Join(os.TempDir(), "dashboard-"+name+".png"), b.call("Page.captureScreenshot", "{}").Data, 0o644))
		fmt.Println(h.sh(h.Gateway, "$GW status"))
	}
}
