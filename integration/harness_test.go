// Package integration tests the built binary from outside, in network namespaces.
//
// The tests must pass on a busy machine, so they assert only what slowness cannot fake or break:
// a transfer takes at least its time, a packet arrives in the end. Speed is for the benchmarks.
package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

// patience is how long anything that must happen may take.
const patience = time.Minute

// binary is the program under test. CONFUCIUS_BINARY names one that is built already.
var binary = os.Getenv("CONFUCIUS_BINARY")

func TestMain(m *testing.M) {
	if os.Getenv(bareLoopVariable) != "" {
		bareLoop()
	}
	if part := os.Getenv(crowdVariable); part != "" {
		if err := playCrowd(part); err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
		return
	}
	if binary != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "confucius-test")
	if err != nil || os.Chmod(dir, 0o755) != nil { // other users run it too
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "confucius-gw")
	build := exec.Command("go", "build", "-o", binary, "../cmd/confucius-gw")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		panic(string(out))
	}
	m.Run()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func need(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			testkit.Lacks(t, tool)
		}
	}
}

func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// eventually retries f until it returns nil.
func eventually(t testing.TB, f func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if err := f(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

// firewall drops by default. Any packet that still had the gateway's mark would be dropped too.
const firewall = `flush ruleset
table inet fw {
	chain early {
		type filter hook prerouting priority raw
		meta mark != 0 drop
	}
	chain input {
		type filter hook input priority filter; policy drop
		ct state established,related accept
		iifname { "lo", "lan" } accept
		meta l4proto { icmp, ipv6-icmp } accept
		iifname "wan" tcp dport 2200 accept
	}
	chain forward {
		type filter hook forward priority filter; policy drop
		ct state established,related accept
		iifname "lan" tcp dport 2525 reject with tcp reset
		iifname "lan" tcp dport 2526 drop
		iifname "lan" oifname "wan*" accept
		iifname "wan" tcp dport 8080 accept
	}
}
table ip nat {
	chain in {
		type nat hook prerouting priority dstnat
		iifname "wan" tcp dport 8080 dnat to 192.168.77.10
	}
	chain out {
		type nat hook postrouting priority srcnat
		oifname "wan*" masquerade
	}
}`

// home is a network with NAT, strict reverse-path filtering and the firewall above.
type home struct {
	*testbed.Network
	t       testing.TB
	config  string // the file's path
	gateway *testbed.Process
}

func newHome(t testing.TB) *home { return newHomeOf(t, testbed.Spec{}, false) }

func newHomeOf(t testing.TB, spec testbed.Spec, bareIP bool) *home {
	t.Helper()
	if os.Geteuid() != 0 {
		testkit.Lacks(t, "root")
	}
	need(t, "ip", "tc", "nft", "ping")
	if test, ok := t.(*testing.T); ok {
		test.Parallel()
	}
	network, err := testbed.NewNetwork(spec, bareIP)
	must(t, err)
	t.Cleanup(network.Close)
	h := &home{Network: network, t: t, config: filepath.Join(publicDir(t), "gw.toml")}
	must(t, h.Gateway.Sysctl("ipv4/conf/all/rp_filter", "1"))
	h.loadFirewall()
	for client := range h.Clients { // a new link takes a moment to carry anything
		eventually(t, func() error { return h.reaches(client, time.Second) })
	}
	return h
}

// publicDir is a temporary folder that other users can read.
func publicDir(t testing.TB) string {
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	return dir
}

func (h *home) loadFirewall() { h.sh(h.Gateway, "nft -f - <<'END'\n"+firewall+"\nEND") }

// try runs a shell script in a namespace, where $GW is the binary.
func (h *home) try(ns *testbed.Namespace, script string) (output string, code int) {
	h.t.Helper()
	p := h.launch(ns, script)
	code = p.Wait()
	return p.Log(), code
}

func (h *home) launch(ns *testbed.Namespace, script string) *testbed.Process {
	h.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Env = append(os.Environ(), "GW="+binary, "CONFIG="+h.config, "STATE_DIRECTORY="+filepath.Dir(h.config))
	p, err := ns.Launch(cmd)
	must(h.t, err)
	h.t.Cleanup(p.Kill)
	return p
}

func (h *home) sh(ns *testbed.Namespace, script string) string {
	h.t.Helper()
	output, code := h.try(ns, script)
	if code != 0 {
		h.t.Fatalf("%s\nfailed with %d:\n%s", script, code, output)
	}
	return output
}

// link looks up one of a namespace's interfaces.
func (h *home) link(ns *testbed.Namespace, name string) (link *net.Interface) {
	h.t.Helper()
	must(h.t, ns.Do(func() (err error) {
		link, err = net.InterfaceByName(name)
		return err
	}))
	return link
}

const (
	testRate = 8 * shaper.Mbit
	shaped   = "[download]\nrate = '8Mbit'\n[upload]\nrate = '8Mbit'\n"
)

func (h *home) write(config string) { must(h.t, os.WriteFile(h.config, []byte(config), 0o644)) }

// start runs the gateway on the WAN with a config, and waits until it shapes.
func (h *home) start(config string) {
	h.t.Helper()
	h.write(config)
	h.startAs(`exec $GW -c $CONFIG -i wan`, "msg=shaping")
}

func (h *home) startAs(script, ready string) {
	h.t.Helper()
	gateway := h.launch(h.Gateway, script)
	h.gateway = gateway
	h.t.Cleanup(func() {
		if h.t.Failed() {
			h.t.Logf("the gateway said:\n%s", gateway.Log())
		}
	})
	must(h.t, gateway.Await(ready))
}

func (h *home) status() (s status.Status) {
	h.t.Helper()
	time.Sleep(250 * time.Millisecond) // or it might be the last snapshot again
	eventually(h.t, func() error {
		output, _ := h.try(h.Gateway, "$GW status -json")
		if err := json.Unmarshal([]byte(output), &s); err != nil {
			return fmt.Errorf("%w: %s", err, output)
		}
		return nil
	})
	return s
}

const transferSize = 300_000

// transfer moves transferSize bytes and returns the rate, which slowness can only lower.
func transfer(open func(context.Context) (*traffic.Meter, error)) (shaper.Rate, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience/4)
	defer cancel()
	start := time.Now()
	meter, err := open(ctx)
	for err == nil && meter.Bytes() < transferSize {
		time.Sleep(5 * time.Millisecond)
		err = ctx.Err()
	}
	if err != nil {
		return 0, err
	}
	return shaper.RateOf(meter.Bytes(), time.Since(start)), nil
}

// wantShaped checks that TCP on each path, both ways, passes through the gateway at no more than testRate.
func (h *home) wantShaped(paths ...traffic.Path) {
	h.t.Helper()
	eventually(h.t, func() error {
		before := h.status()
		for _, path := range paths {
			for _, open := range []func(context.Context) (*traffic.Meter, error){path.Download, path.Upload} {
				if rate, err := transfer(open); err != nil || rate > testRate.Times(1.05) {
					return fmt.Errorf("a transfer ran at %v, error %w", rate, err)
				}
			}
		}
		after, want := h.status(), uint64(transferSize*len(paths))
		if down, up := after.Download.SentBytes-before.Download.SentBytes, after.Upload.SentBytes-before.Upload.SentBytes; min(down, up) < want {
			return fmt.Errorf("only %d bytes down and %d up passed through the gateway", down, up)
		}
		return nil
	})
}

func (h *home) bothFamilies() []traffic.Path { return []traffic.Path{h.Path(0, 0), h.Path6(0, 0)} }

// reaches pings a server from a client with each IP version.
func (h *home) reaches(client int, wait time.Duration) error {
	script := fmt.Sprintf("ping -nc1 -W%[1]g %[2]v & ping -nc1 -W%[1]g %[3]v; wait $!", wait.Seconds(), testbed.ServerAddr(0), testbed.ServerAddr6(0))
	if output, code := h.try(h.Clients[client], script); code != 0 {
		return errors.New(output)
	}
	return nil
}

func (h *home) wantFlowing() {
	h.t.Helper()
	eventually(h.t, func() error { return h.reaches(0, time.Second) })
}

func (h *home) leftovers() string {
	return h.sh(h.Gateway, "{ ip -o link; nft list tables; } | grep cgw || true")
}
