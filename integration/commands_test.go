package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"confucius-gw/internal/lab"
	"confucius-gw/internal/testkit"
)

// run runs a command that needs no network, and returns its standard output and error.
func run(t *testing.T, code int, input string, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	cmd := exec.Command(binary, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &errs
	if _ = cmd.Run(); cmd.ProcessState.ExitCode() != code {
		t.Fatalf("%v: exit code %d, want %d:\n%s%s", args, cmd.ProcessState.ExitCode(), code, &out, &errs)
	}
	return out.String(), errs.String()
}

func TestImportThenCheck(t *testing.T) {
	config, remarks := run(t, 0, "tc qdisc add dev eth1 root cake bandwidth 20mbit docsis fwmark 1", "import", "-")
	path := filepath.Join(t.TempDir(), "gw.toml")
	must(t, os.WriteFile(path, []byte(config), 0o600))
	effective, _ := run(t, 0, "", "check", "-c", path, "-down", "95 Mbps")
	wantText(t, effective, `interface = "eth1"`, `rate = "95000000bit"`, `rate = "20000000bit"`, "overhead = 18")
	wantText(t, remarks, "fwmark")
}

func TestHelpAndMistakes(t *testing.T) {
	for _, c := range []struct {
		args, want string
		code       int
	}{
		{"-h", "sudo confucius-gw", 0}, {"lab -h", "rrul", 0}, {"version", "confucius-gw ", 0}, {"--version", "confucius-gw ", 0},
		{"history -since 1/2/2026", "year first", 2}, {"device tv stop", "not an action", 2}, {"password", "at least 8", 1},
		{"check -c /tmp", "is a folder", 1},
		{"frobnicate", "not a command", 2}, {"set", "-down RATE", 2}, {"replay", "FILE is missing", 2}, {"check gw.toml", "unexpected", 2},
		{"check -c /no/such/file", "/no/such/file", 1}, {"check -up 20", "20Mbit", 1},
		{"lab page -systems cake", "-kernel", 1}, {"lab wireless", "-trace", 1}, {"lab rrul -page 5x5kB", "does not use -page", 1},
		{"lab page -controllers chromium", "add -kernel", 1}, {"lab l4s", "add -kernel", 1}, {"lab rrul -stream 1Mbit", "does not use -stream", 1},
		{"lab auto -isp 1.1", "an ISP of its own", 1}, {"lab rrul -isp NaN", "0.1 to 100", 1}, {"lab rrul -reserve 0.5", "50%", 1},
		{"lab rrul -isp fast", "such as 1.1", 2}, {"lab rrul -isp 0 -isp-queue 1s", "leave out -isp-queue", 1}, {"lab distances -rtt 5ms", "leave out -rtt", 1},
		{"lab homes -n 0", "1 to 100000 homes", 2}, {"lab homes -seed x", "whole number", 2}, {"lab homes -system cake -n 1", "add -kernel", 1},
		{"lab bursts -transports sctp", "not a transport", 1}, {"lab bursts -transports iw30", "add -kernel", 1}, {"lab bursts -case 7x7", "no case", 1},
	} {
		stdout, stderr := run(t, c.code, "", strings.Fields(c.args)...)
		wantText(t, stdout+stderr, c.want)
	}
}

func TestReplayCommand(t *testing.T) {
	stdout, _ := run(t, 0, "", "replay", testkit.Data(t, "captures/vp8.pcap")[0], "-down", "1Mbit", "-up", "1Mbit")
	wantText(t, stdout, "mean delay", "udp ", "besteffort")
}

func TestDemoWritesAReportThatStandsAloneAndWarnsOfABusyMachine(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "report.html")
	const heldUp = `"$0" demo -report "$1" & demo=$!; while sleep 3; kill -STOP $demo 2>/dev/null; do sleep 0.2; kill -CONT $demo; done; wait $demo`
	stdout, err := exec.Command("sh", "-c", heldUp, binary, path).Output()
	must(t, err)
	wantText(t, string(stdout), "too busy to trust", "stall (ms)", "worst frame (ms)", "page (ms)", "With fifo the game ", "With fq ", "With confucius ", "With confucius the call ")
	report, err := os.ReadFile(path)
	must(t, err)
	if page := string(report); strings.Count(page, "<polyline") != 15 || strings.Contains(page, "src=") || strings.Contains(page, "href=") {
		t.Errorf("the report is:\n%.2000s", page)
	}
}

func TestAHomeIsReplayedFromItsSeed(t *testing.T) {
	h := newHome(t)
	for args, stack := range map[string]string{"": "virtual", "-kernel -tries 1": "kernel"} {
		wantText(t, h.sh(h.Gateway, "$GW lab homes -seed 3 "+args), "Home 3: ", "wait of call: ", "goodput of downloads: ", stack+" TCP")
	}
}

// runLab runs the lab from inside a namespace.
func runLab(t *testing.T, args string) (result lab.Result) {
	h := newHome(t)
	output := h.sh(h.Gateway, "$GW lab "+args+" -json 2>$CONFIG || { cat $CONFIG; false; }")
	must(t, json.Unmarshal([]byte(output), &result))
	return result
}

func TestLabRunsLinuxCAKEBesideTheBinary(t *testing.T) {
	need(t, "linux.uml")
	result := runLab(t, "page -kernel -rate 5Mbit -page 5x20kB -controllers bbr -parallel 2")
	for i, system := range []string{"cake", "confucius"} {
		// 100 kB take 160 ms at this rate, after a round trip for the handshake.
		if row := result.Rows[i]; string(row.System) != system || row.Metrics["page_ms"].Mean < 200 {
			t.Errorf("row %d is %+v", i, row)
		}
	}
}

func TestLabMakesARealCallBothWays(t *testing.T) {
	need(t, "chromium")
	result := runLab(t, "transfers -kernel -rate 4Mbit -stream 500kbit -controllers chromium -systems confucius -parallel 3")
	if len(result.Rows) != 3 || result.ISPRateBPS != 4_400_000 || result.ISPQueueMS != 500 {
		t.Fatalf("the result is %+v", result)
	}
	for _, row := range result.Rows {
		for _, name := range []string{"stall_ms", "freezes", "loss_pct", "bystander_p99_ms"} {
			if len(row.Metrics[name].Values) != 1 {
				t.Errorf("%s has no %s", row.Case, name)
			}
		}
		// No frame can be quicker than the path, or the call wider than the line.
		if kept := row.Metrics["stream_kept_mbps"].Mean; kept <= 0 || kept > 4 || row.Metrics["worst_frame_ms"].Mean < 20 {
			t.Errorf("%s: %+v", row.Case, row.Metrics)
		}
	}
}

func TestLabLoadsAPageOverEveryTransport(t *testing.T) {
	need(t, "chromium")
	result := runLab(t, "bursts -kernel -rate 5Mbit -page 5x100kB -transports cubic,bbr,iw30,quic,tls -systems confucius -parallel 2")
	for i, transport := range lab.Transports {
		// 500 kB take 800 ms at this rate.
		if row := result.Rows[i]; row.Case != string(transport)+" 5x100kB" || row.Metrics["page_ms"].Mean < 800 {
			t.Errorf("row %d is %+v", i, row)
		}
	}
}

func TestLabSaysHowToInstallTheBrowser(t *testing.T) {
	cmd := exec.Command(binary, "lab", "pages", "-kernel", "-controllers", "chromium")
	cmd.Env = []string{"PATH=" + t.TempDir()}
	output, _ := cmd.CombinedOutput()
	wantText(t, string(output), "apt install chromium")
}

func TestLabsL4SSenderHearsOfMarks(t *testing.T) {
	result := runLab(t, "l4s -kernel -rate 4Mbit -systems confucius -parallel 3")
	for _, row := range result.Rows {
		// Deaf to marks, it would grow by a packet each round trip, and queue for over half a second.
		if row.Metrics["of_its_share_pct"].Mean <= 0 || row.Metrics["queue_median_ms"].Mean > 200 {
			t.Errorf("%s: %+v", row.Case, row.Metrics)
		}
	}
}

func TestABuildWithoutTheLabSaysSoAndStillShapes(t *testing.T) {
	need(t, "go")
	h := newHome(t)
	small := filepath.Join(publicDir(t), "confucius-gw")
	onHost(t, "env", "CGO_ENABLED=0", "go", "build", "-tags", "nolab", "-o", small, "./cmd/confucius-gw")
	if packages := onHost(t, "go", "list", "-deps", "-tags", "nolab", "./cmd/confucius-gw"); strings.Contains(packages, "lab/testbed") || strings.Contains(packages, "/quic-go\n") { // the pacer keeps only its reader of lengths
		t.Errorf("it is built from:\n%s", packages)
	}
	for _, command := range []string{"demo", "lab rrul"} {
		if output, code := h.try(h.Gateway, small+" "+command); code != 1 || !strings.Contains(output, "nolab") {
			t.Errorf("%s ends with %d: %s", command, code, output)
		}
	}
	if help := h.sh(h.Gateway, small+" -h"); strings.Contains(help, "demo") || !strings.Contains(help, "replay") {
		t.Errorf("its help is:\n%s", help)
	}
	h.startAs("exec "+small+" -i wan -down 8Mbit -up 8Mbit", "msg=shaping")
	h.wantShaped(h.Path(0, 0))
}
