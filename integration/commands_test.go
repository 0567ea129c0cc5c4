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
		{"-h", "sudo confucius-gw", 0}, {"lab -h", "rrul", 0}, {"version", "confucius-gw ", 0},
		{"frobnicate", "not a command", 2}, {"set", "-down RATE", 2}, {"replay", "FILE is missing", 2}, {"check gw.toml", "unexpected", 2},
		{"check -c /no/such/file", "/no/such/file", 1}, {"check -up 20", "20Mbit", 1},
		{"lab page -systems cake", "-kernel", 1}, {"lab wireless", "-trace", 1}, {"lab rrul -page 5x5kB", "does not use -page", 1},
	} {
		stdout, stderr := run(t, c.code, "", strings.Fields(c.args)...)
		wantText(t, stdout+stderr, c.want)
	}
}

func TestReplayCommand(t *testing.T) {
	stdout, _ := run(t, 0, "", "replay", testkit.Data(t, "captures/vp8.pcap")[0], "-down", "1Mbit", "-up", "1Mbit")
	wantText(t, stdout, "mean delay", "udp ", "besteffort")
}

func TestDemoWritesAReportThatStandsAlone(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "report.html")
	stdout, _ := run(t, 0, "", "demo", "-report", path)
	wantText(t, stdout, "stall (ms)", "worst frame (ms)", "page (ms)", "fifo", "fq", "confucius")
	report, err := os.ReadFile(path)
	must(t, err)
	if page := string(report); strings.Count(page, "<polyline") != 9 || strings.Contains(page, "src=") || strings.Contains(page, "href=") {
		t.Errorf("the report is:\n%.2000s", page)
	}
}

func TestLabRunsLinuxCAKEBesideTheBinary(t *testing.T) {
	need(t, "linux.uml")
	h := newHome(t)
	var result lab.Result
	output := h.sh(h.Gateway, "$GW lab page -kernel -rate 5Mbit -page 5x20kB -controllers bbr -parallel 2 -json 2>$CONFIG || { cat $CONFIG; false; }")
	must(t, json.Unmarshal([]byte(output), &result))
	for i, system := range []string{"cake", "confucius"} {
		// 100 kB take 160 ms at this rate, after a round trip for the handshake.
		if row := result.Rows[i]; string(row.System) != system || row.Metrics["page_ms"].Mean < 200 {
			t.Errorf("row %d is %+v", i, row)
		}
	}
}
