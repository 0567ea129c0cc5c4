package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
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

func (h *home) browse(url string) *browser { return h.browseFrom(h.Gateway, url) }

// browseFrom takes flags that override the usual ones.
func (h *home) browseFrom(ns *testbed.Namespace, url string, flags ...string) *browser {
	theirIn, to, err1 := os.Pipe()
	from, theirOut, err2 := os.Pipe()
	must(h.t, errors.Join(err1, err2))
	profile, err := os.MkdirTemp("", "chromium") // not TempDir, which fails the test if a last write races its removal
	must(h.t, err)
	cmd := exec.Command("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars", "--no-proxy-server",
		"--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe", "--user-data-dir="+profile)
	cmd.Args = append(cmd.Args, flags...)
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	process, err := ns.Launch(cmd)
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

// shows waits until a part of the page has all of the texts.
func (b *browser) shows(selector string, texts ...string) {
	b.t.Helper()
	list, _ := json.Marshal(texts) // strings always encode
	b.await(fmt.Sprintf("%s.every(text => document.querySelector(%q).innerText.includes(text))", list, selector))
}

// click presses the mouse on an element, which must be in sight once it is scrolled to.
func (b *browser) click(selector string) {
	b.t.Helper()
	b.await(fmt.Sprintf(`(e => {
		if (!e?.checkVisibility() || e.disabled) return false;
		e.scrollIntoView({block: "center"});
		const box = e.getBoundingClientRect();
		window.middle = {x: box.x + box.width / 2, y: box.y + box.height / 2};
		return e.contains(document.elementFromPoint(middle.x, middle.y));
	})(document.querySelector(%q))`, selector))
	at := b.call("Runtime.evaluate", `{"expression": "JSON.stringify(middle).slice(1, -1)"}`).Result.Value
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", `{"type": %q, "button": "left", "clickCount": 1, %s}`, kind, at)
	}
}

// enter replaces a field's text in the open dialog, and submits that.
func (b *browser) enter(field, text string) {
	b.t.Helper()
	b.click("dialog[open] [name=" + field + "]")
	b.await(`document.activeElement.select() === undefined`)
	b.call("Input.insertText", `{"text": %q}`, text)
	b.click("dialog[open] [type=submit]")
}

// picture saves what the page shows, if CONFUCIUS_PICTURES names a folder.
func (b *browser) picture(name string) {
	if dir := os.Getenv("CONFUCIUS_PICTURES"); dir != "" {
		must(b.t, os.WriteFile(filepath.Join(dir, name+".png"), b.call("Page.captureScreenshot", "{}").Data, 0o644))
	}
}
