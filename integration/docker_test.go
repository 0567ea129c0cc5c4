package integration

import (
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// These tests use the machine's Docker but none of its networks. A container has only a cable to the test's ISP.

// shipyard is an image of a test's own, and a server for its containers to fetch from.
type shipyard struct {
	*home
	test               *testing.T
	name, busybox, url string
}

const fetchSize = 2 << 20

func newShipyard(t *testing.T) *shipyard {
	need(t, "docker", "make", "busybox", "nsenter")
	y := &shipyard{home: newHome(t), test: t, name: strings.ToLower(fmt.Sprint("confucius-", t.Name(), os.Getpid()))}
	onHost(t, "make", "image", "IMAGE="+y.name, "DIST="+t.TempDir())
	t.Cleanup(func() {
		_ = exec.Command("sh", "-c", fmt.Sprintf("docker rm -f $(docker ps -aqf name=^%[1]s); docker volume rm %[1]s_state; docker rmi %[1]s", y.name)).Run() // whatever of it is there
	})
	y.busybox, _ = exec.LookPath("busybox")
	listener, err := y.Path(0, 0).Server.ListenTCP(traffic.Socket{})
	must(t, err)
	server := http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, fetchSize)) })}
	go func() { _ = server.Serve(listener) }() // until Close
	t.Cleanup(func() { server.Close() })
	y.url = fmt.Sprintf("http://%v/", listener.Addr())
	return y
}

func (y *shipyard) docker(args ...string) string { return onHost(y.test, "docker", args...) }

// runApp starts a container that has only busybox and a cable.
func (y *shipyard) runApp() (container string) {
	container = y.name + "-app"
	y.docker("run", "-d", "--name", container, "--network", "none", "--no-healthcheck", "-v", y.busybox+":/busybox:ro", "--entrypoint", "/busybox", y.name, "sleep", "900")
	y.plugIn(container)
	return container
}

func (y *shipyard) plugIn(container string) {
	pid := y.docker("inspect", "-f", "{{.State.Pid}}", container)
	y.sh(y.ISP, `ip link del app || true; ip link add app type veth peer name eth0 netns `+pid+`; ip addr add 192.0.2.1/24 dev app; ip link set app up
		nsenter -n -t `+pid+` sh -ec 'ip addr add 192.0.2.2/24 dev eth0; ip link set eth0 up; ip route add default via 192.0.2.1'`)
}

func (y *shipyard) fetch(container string) shaper.Rate {
	start := time.Now()
	if got := y.docker("exec", container, "/busybox", "sh", "-c", "/busybox wget -qO- -Y off "+y.url+" | /busybox wc -c"); got != fmt.Sprint(fetchSize) {
		y.t.Fatalf("fetched %s bytes", got)
	}
	return shaper.RateOf(fetchSize, time.Since(start))
}

// wantShaping checks that an application's download passes through a gateway's container.
func (y *shipyard) wantShaping(gateway, app string) {
	y.t.Helper()
	sent := func() (bytes uint64) {
		eventually(y.t, func() error {
			time.Sleep(250 * time.Millisecond) // or it might be the last snapshot again
			output, err := exec.Command("docker", "exec", gateway, "/confucius-gw", "status", "-json").CombinedOutput()
			var s status.Status
			if err != nil || json.Unmarshal(output, &s) != nil || s.Health() != nil {
				return fmt.Errorf("%s says: %s", gateway, output)
			}
			bytes = s.Download.SentBytes
			return nil
		})
		return bytes
	}
	before := sent()
	if rate := y.fetch(app); rate > 50*shaper.Mbit || sent()-before < fetchSize {
		y.t.Errorf("it fetched at %v, and not through the gateway", rate)
	}
}

func TestPackagedImageOnDocker(t *testing.T) {
	y := newShipyard(t)
	app, gateway := y.runApp(), y.name+"-gw"
	y.docker("run", "-d", "--name", gateway, "--network", "container:"+app, "--health-interval", "500ms",
		"--restart", "always", "--read-only", "--cap-add", "NET_ADMIN", "--device", "/dev/net/tun", y.name, "-down", "8Mbit", "-up", "8Mbit")
	awaitHealth := func(want string) {
		eventually(t, func() error {
			if got := y.docker("inspect", "-f", "{{.State.Health.Status}}, restarted {{gt .RestartCount 0}}", gateway); got != want {
				return errors.New("the container is " + got)
			}
			return nil
		})
	}
	awaitHealth("healthy, restarted false")
	y.wantShaping(gateway, app)

	// Docker must not take a reload for a wish to stop, or it would leave a crashed gateway down.
	y.docker("kill", "-s", "HUP", gateway)
	pid, _ := strconv.Atoi(y.docker("inspect", "-f", "{{.State.Pid}}", gateway))
	if pid <= 0 {
		t.Fatal("the reload ended it")
	}
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	awaitHealth("healthy, restarted true")

	// The application gets a new network, and the gateway must follow it there.
	y.docker("restart", "-t", "0", app)
	y.plugIn(app)
	y.wantShaping(gateway, app)
	y.docker("kill", gateway)
	y.fetch(app)
}

// compose returns the command for one of the project's files, copied into dir, with overrides that keep it off the machine's networks.
func (y *shipyard) compose(file, dir, overrides string) string {
	command := "docker compose"
	if exec.Command("docker", "compose", "version").Run() != nil {
		need(y.t, "docker-compose")
		command = "docker-compose"
	}
	text, err := os.ReadFile("../packaging/" + file)
	must(y.t, errors.Join(err, os.WriteFile(filepath.Join(dir, file), text, 0o600), os.WriteFile(filepath.Join(dir, "test.yaml"), []byte(overrides), 0o600)))
	return fmt.Sprintf("cd %s; APP_IMAGE=%s %s -p %[2]s -f %[4]s -f test.yaml ", dir, y.name, command, file)
}

func TestPackagedComposeForContainers(t *testing.T) {
	y := newShipyard(t)
	compose := y.compose("compose.containers.yaml", t.TempDir(), fmt.Sprintf(`services:
  network: {image: %[1]s, container_name: %[1]s-network, network_mode: none}
  gateway: {image: %[1]s, container_name: %[1]s-gw}
  app: {container_name: %[1]s-app, entrypoint: [/busybox, sleep, "900"], volumes: ["%[2]s:/busybox:ro"]}`, y.name, y.busybox))
	onHost(t, "sh", "-c", compose+"up -d")
	y.plugIn(y.name + "-network")
	for _, change := range []string{"restart -t 0 app", "up -d -t 0 --force-recreate --no-deps app", "restart gateway"} {
		onHost(t, "sh", "-c", compose+change)
		y.wantShaping(y.name+"-gw", y.name+"-app")
	}
	onHost(t, "sh", "-c", compose+"stop gateway")
	y.fetch(y.name + "-app")
}

func TestPackagedComposeForTheHost(t *testing.T) {
	y, dir := newShipyard(t), t.TempDir()
	host, gateway, config := y.runApp(), y.name+"-gw", filepath.Join(dir, "gw.toml")
	compose := "export TZ=Pacific/Auckland; " + y.compose("compose.host.yaml", dir, fmt.Sprintf("services:\n  gateway: {image: %s, container_name: %s, network_mode: 'container:%s'}", y.name, gateway, host))
	output, err := exec.Command("sh", "-c", compose+"up -d").CombinedOutput()
	if _, missing := os.Stat(config); err == nil || missing == nil || !strings.Contains(string(output), "gw.toml") {
		t.Fatalf("without a config: %v, %s", err, output)
	}
	must(t, os.WriteFile(config, []byte(shaped), 0o644))
	onHost(t, "sh", "-c", compose+"up -d")
	y.wantShaping(gateway, host)
	must(t, os.WriteFile(config, []byte("[download]\nrate = '7Mbit'"), 0o644))
	wantText(t, onHost(t, "sh", "-c", compose+"exec -T gateway /confucius-gw reload"), "Reloaded: download 7Mbit")

	// The image has no zones, and only the volume can be written.
	must(t, os.WriteFile(config, fmt.Appendf(nil, shaped+"[[schedule]]\ndevice = '10.0.0.1'\nwhen = '%s'\npause = true", around(t, "Pacific/Auckland")), 0o644))
	y.docker("exec", gateway, "/confucius-gw", "device", "10.0.0.2", "boost")
	onHost(t, "sh", "-c", compose+"up -d --force-recreate")
	y.wantShaping(gateway, host)
	wantText(t, y.docker("exec", gateway, "/confucius-gw", "status"), "10.0.0.1 is paused by schedule 1", "10.0.0.2 is boosted")
}
