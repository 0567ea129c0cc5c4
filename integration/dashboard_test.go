package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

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

// household starts a stream, a backup and a page load every two seconds, on three devices with the given names.
func (h *home) household(names ...string) {
	var config strings.Builder
	config.WriteString("[download]\nrate = '20Mbit'\n[upload]\nrate = '5Mbit'\n[monitor]\nlisten = '127.0.0.1:9876'\n")
	for i, name := range names {
		fmt.Fprintf(&config, "[[device]]\nname = '%s'\naddress = '192.168.77.%d'\n", name, 10+i)
	}
	h.start(config.String())
	ctx := h.t.Context()
	_, err1 := h.Path(0, 0).Stream(ctx, traffic.Copa, 8*shaper.Mbit)
	_, err2 := h.Path6(2, 2).Upload(ctx)
	must(h.t, errors.Join(err1, err2))
	done := make(chan struct{})
	h.t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		for traffic.Sleep(ctx, 1700*time.Millisecond) {
			_, _ = h.Path(1, 1).Load(ctx, traffic.Uniform(30, 80_000), &traffic.Meter{}) // only there to be seen
		}
	}()
}

const ramping = `document.body.innerText.includes("ramping")`

func TestDashboardUnderLoad(t *testing.T) {
	need(t, "chromium")
	h := newHome(t)
	h.household("<img src=x> TV", "Laptop", "NAS")
	b := h.browse("http://127.0.0.1:9876/")
	b.await(`document.querySelector("#state").textContent == "Shaping wan"`)
	b.await(`[...document.querySelectorAll(".throughput b")].filter(b => b.textContent > 0.1).length == 2`)
	b.await(`document.querySelector(".hosts").innerText.includes("<img src=x> TV") && document.images.length == 0`)
	b.await(`document.querySelector(".flows progress").value > 0`)
	b.await(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)
	b.resize(360, 700, "dark")
	b.await(`innerWidth == 360 && document.documentElement.scrollWidth <= 360 && getComputedStyle(document.body).backgroundColor == "rgb(17, 21, 28)"`)
	h.gateway.Kill()
	b.await(`document.querySelector("#state").textContent.includes("does not answer")`)
}

// BenchmarkScreenshots takes the picture for the README, and one at a phone's width, into the system's temporary folder.
func BenchmarkScreenshots(t *testing.B) {
	need(t, "chromium")
	h := newHome(t)
	h.household("Games console", "Laptop", "NAS")
	b := h.browse("http://127.0.0.1:9876/")
	time.Sleep(time.Minute)
	for name, size := range map[string][2]int{"light": {1100, 860}, "dark": {390, 1300}} {
		b.resize(size[0], size[1], name)
		b.await(ramping)
		must(t, os.WriteFile(filepath.Join(os.TempDir(), "dashboard-"+name+".png"), b.call("Page.captureScreenshot", "{}").Data, 0o644))
	}
}
