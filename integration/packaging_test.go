package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// onHost runs a program outside the namespaces, from the project's root.
func onHost(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stderr = "..", &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", name, args, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// overlays keeps an installation off this machine. It needs a mount namespace, and an empty folder to be in.
const overlays = `
	mkdir layers; mount -t tmpfs none layers; mount -t tmpfs none /run
	for d in etc usr var; do
		mkdir layers/$d layers/$d.work
		mount -t overlay overlay -o lowerdir=/$d,upperdir=layers/$d,workdir=layers/$d.work /$d
	done`

// lastRelease is the commit whose package must upgrade to this one.
const lastRelease = "ed90a6e"

// clone checks the project out from a git URL.
func clone(t *testing.T, commit string) (dir string) {
	dir = filepath.Join(t.TempDir(), "clone")
	onHost(t, "git", "clone", "--quiet", "file://"+onHost(t, "git", "rev-parse", "--show-toplevel"), dir)
	onHost(t, "git", "-C", dir, "checkout", "--quiet", commit)
	return dir
}

// deadLinks is a script that prints the relative links in a manual that lead nowhere.
func deadLinks(manual string) string {
	return `(cd ` + manual + `; test -s README.md; for f in README.md docs/*.md; do
		grep -o '](\([^)#:]*\)[)#]' $f | sed 's/^..//; s/.$//' | while read -r l; do test -e "$(dirname $f)/$l" || echo "dead link: $f: $l"; done; done)`
}

func TestPackagedDebUpgradesRunsAndPurges(t *testing.T) {
	need(t, "git", "make", "dpkg", "unshare", "systemd-analyze", "man")
	h := newHome(t)
	dist := t.TempDir()
	onHost(t, "make", "dist", "DIST="+dist, "ARCHES="+runtime.GOARCH)
	onHost(t, "make", "-C", clone(t, lastRelease), "dist", "DIST="+dist+"/old", "ARCHES="+runtime.GOARCH)
	script := filepath.Join(dist, "script")
	must(t, os.WriteFile(script, []byte(`cd `+dist+overlays+`
		dpkg --no-triggers -i old/*.deb
		sed -i 's/^rate = "auto"/rate = "8Mbit"/' /etc/confucius-gw/gw.toml; cp /etc/confucius-gw/gw.toml mine
		dpkg --compare-versions $(dpkg-deb -f *.deb Version) gt $(dpkg-deb -f old/*.deb Version)
		dpkg --no-triggers --force-confold --path-include='/usr/share/*' -i *.deb
		cmp mine /etc/confucius-gw/gw.toml
		confucius-gw check | grep 8000000bit
		`+deadLinks("/usr/share/doc/confucius-gw")+`
		dpkg -s confucius-gw | grep -A1 Conffiles
		man -l /usr/share/man/man8/confucius-gw.8* | grep SYNOPSIS
		test -z "$(find /etc/systemd -name 'confucius-gw*')"
		systemd-analyze verify confucius-gw.service confucius-gw@wan.service 2>&1 | grep confucius && exit 9
		trap : TERM
		`+asService+`$(sed -n 's/^ExecStart=//p' /lib/systemd/system/confucius-gw.service)
		dpkg --no-triggers -P confucius-gw
		find /etc /usr/bin /usr/share/man /usr/share/doc /lib/systemd/ -name 'confucius-gw*' | grep . && exit 9
		echo purged`), 0o600))
	h.startAs("exec unshare -m sh -e "+script, "msg=shaping")
	h.wantShaped(h.bothFamilies()...)
	if h.gateway.Signal(syscall.SIGTERM); h.gateway.Wait() != 0 || strings.Contains(h.gateway.Log(), "dead link") {
		t.Error("the script failed")
	}
	wantText(t, h.gateway.Log(), "reading /etc/confucius-gw/gw.toml", "msg=stopped", "purged")
}

func TestPackagedInstallFromAGitURL(t *testing.T) {
	need(t, "git", "make", "unshare")
	h, source, dir := newHome(t), clone(t, "HEAD"), t.TempDir()
	onHost(t, "make", "-C", source, "build")
	must(t, os.WriteFile(filepath.Join(dir, "script"), []byte(`cd `+dir+overlays+`
		make -C `+source+` install
		sed -i 's/^rate = "auto"/rate = "8Mbit"/' /etc/confucius-gw/gw.toml
		make -C `+source+` install
		`+deadLinks("/usr/local/share/doc/confucius-gw")+`
		trap : TERM
		`+asService+`$(sed -n 's/^ExecStart=//p' /usr/local/lib/systemd/system/confucius-gw.service)
		make -C `+source+` uninstall
		find /usr/local/bin /usr/local/lib/systemd /usr/local/share -name '*confucius-gw*' | grep . && exit 9
		grep -q 8Mbit /etc/confucius-gw/gw.toml`), 0o600))
	h.startAs("exec unshare -m sh -e "+dir+"/script", "msg=shaping")
	h.wantShaped(h.Path(0, 0))
	if h.gateway.Signal(syscall.SIGTERM); h.gateway.Wait() != 0 || strings.Contains(h.gateway.Log(), "dead link") {
		t.Error("the script failed")
	}
}
