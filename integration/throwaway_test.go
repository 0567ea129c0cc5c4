//go:build throwaway

// These tests set the date and boot systemd, which affects the whole machine. Only scripts/test-vm may run them.

package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"confucius-gw/internal/observe/status"
)

func TestTheClockIsStepped(t *testing.T) {
	h := newHome(t)
	h.start(shaped)
	h.wantShaped(h.Path(0, 0)) // so that queues, timers and caches hold times from before
	for _, by := range []string{"-400 days", "+800 days"} {
		h.sh(h.Gateway, "date -s '"+by+"'")
		h.wantShaped(h.bothFamilies()...)
	}
}

// bootSystemd boots a container in the gateway's network, after a script without single quotes. It returns a command that runs the rest of its line there.
func (h *home) bootSystemd(first string) (inside string) {
	boot := h.launch(h.Gateway, `exec unshare --kill-child --pid --mount-proc --cgroup --uts --ipc sh -ec 'cd `+h.t.TempDir()+overlays+`
		mount -t sysfs -o ro none /sys; mount -t cgroup2 none /sys/fs/cgroup
		`+first+`
		mount -t tmpfs none /tmp; rm -f /etc/fstab; ln -s /dev/null /etc/systemd/system/timers.target
		echo booting; container=test exec /lib/systemd/systemd --unit=basic.target --show-status=no --log-target=journal'`)
	must(h.t, boot.Await("booting"))
	inside = fmt.Sprintf("nsenter -a -t $(cat /proc/%d/task/%[1]d/children) ", boot.PID())
	h.awaitOutput(inside+"systemctl is-active basic.target", "active")
	return inside
}

func (h *home) awaitOutput(script, want string) {
	h.t.Helper()
	eventually(h.t, func() error {
		if output, _ := h.try(h.Gateway, script); strings.TrimSpace(output) != want {
			return fmt.Errorf("%s gives %q, want %q", script, output, want)
		}
		return nil
	})
}

func TestTheServiceUnderSystemd(t *testing.T) {
	h := newHome(t)
	inside := h.bootSystemd("")
	run := func(script string) string { return h.sh(h.Gateway, inside+"sh -ec '"+script+"'") }
	install := "dpkg --no-triggers -i " + filepath.Dir(binary) + "/confucius-gw_*.deb"
	if run(install); h.leftovers() != "" {
		t.Error("installing started it")
	}
	run(`cd /etc/confucius-gw; sed -i "/^rate/s/auto/8Mbit/; s/^# \(.monitor\|listen\)/\1/" gw.toml; cp gw.toml wan.toml
		systemctl enable --now confucius-gw`)
	h.wantShaped(h.bothFamilies()...)
	wantText(t, h.sh(h.Gateway, "$GW status; busybox wget -qO- -Y off http://127.0.0.1:9876/metrics"), "192.168.77.10", "confucius_shaping 1")

	run(`sed -i s/8Mbit/7/ /etc/confucius-gw/gw.toml; systemctl reload confucius-gw && exit 9
		sed -i "/^rate/s/7/7Mbit/" /etc/confucius-gw/gw.toml; systemctl reload confucius-gw`)
	h.await("the new rate", func(s *status.Status) bool { return s.Download.RateBPS == 7e6 })

	for restarts, signal := range []string{"STOP", "KILL"} {
		run("kill -" + signal + " $(systemctl show -P MainPID confucius-gw)")
		h.wantFlowing()
		h.awaitOutput(inside+"systemctl show -P NRestarts confucius-gw", fmt.Sprint(restarts+1))
		h.wantShaped(h.Path(0, 0))
	}
	run(install + "; systemctl is-active confucius-gw; systemctl stop confucius-gw; systemctl enable --now confucius-gw@wan")
	h.wantShaped(h.Path(0, 0))

	log := run("dpkg --no-triggers -P confucius-gw; journalctl -o cat -u confucius-gw -u confucius-gw@wan")
	wantText(t, log, "a rate needs a unit", "Watchdog timeout", "msg=stopped")
	if left := h.leftovers() + run(`find /etc/systemd -name "confucius-gw*"`); left != "" || strings.Contains(log, "level=WARN") {
		t.Errorf("after a purge:\n%s\nThe journal has:\n%s", left, log)
	}
}
