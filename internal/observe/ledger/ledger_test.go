package ledger

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

var noon = time.Date(2026, 6, 5, 12, 0, 0, 0, time.UTC)

type rig struct {
	*Ledger
	t    *testing.T
	dir  string
	wall time.Time
	up   time.Duration
}

func newRig(t *testing.T, dir string, wall time.Time) *rig {
	r := &rig{Ledger: New(), t: t, dir: dir, wall: wall}
	if err := r.Load(dir); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) now() calendar.Moment { return calendar.At(r.wall, r.up, r.Stored()) }

func (r *rig) pass(d time.Duration) { r.wall, r.up = r.wall.Add(d), r.up+d }

func (r *rig) run(seconds int, s status.Status) {
	s.Shaping = true
	for range seconds {
		r.pass(time.Second)
		r.Note(&s, r.now())
	}
}

func (r *rig) save() {
	if err := r.Save(r.dir, r.now()); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) all() Report { return r.Report(time.Time{}, r.now(), Full) }

func (r *rig) downloaded() (sum shaper.Bytes) {
	for _, d := range r.all().Devices {
		sum += d.Download
	}
	return sum
}

func using(name string, download shaper.Bytes) status.Device {
	return status.Device{ID: status.DeviceID(name), Name: name, Recent: [2]shaper.Bytes{download, download / 10}, Download: status.Usage{NowBPS: 8 * int64(download)}}
}

// calling has a laptop's call beside a NAS's download.
func calling(change func(*status.Status, *status.Call)) status.Status {
	s := status.Status{Devices: []status.Device{using("laptop", 250_000), using("nas", 125_000)}, Calls: []status.Call{{Device: "laptop", DeviceID: "laptop"}}}
	s.Calls[0].Download.NowBPS = 2e6
	change(&s, &s.Calls[0])
	return s
}

var calm = calling(func(*status.Status, *status.Call) {})

func TestTheLogSaysWhereACallSuffered(t *testing.T) {
	const nas = " The busiest device was nas, with 1 Mbit/s."
	for want, change := range map[string]func(*status.Status, *status.Call){
		"It met no trouble that the gateway could see." + nas:                                    func(_ *status.Status, c *status.Call) { c.Download.DelayMS = 30 },
		"It met no trouble that the gateway could see. The ISP's queue could not be seen." + nas: func(s *status.Status, _ *status.Call) { s.Verdict.Blind = true },
		"It waited at the ISP. The busiest device was tv, with 8 Mbit/s.": func(s *status.Status, c *status.Call) {
			s.Verdict.ISPDelayMS, c.WaitsAt, c.Download.LossPercent, s.Devices = 180, status.AtISP, 5, append(s.Devices, using("tv", 1e6))
		},
		"It waited on its Wi-Fi." + nas:         func(_ *status.Status, c *status.Call) { c.WiFi.DelayMS, c.WaitsAt = 90, status.OnWiFi },
		"It waited in the gateway." + nas:       func(_ *status.Status, c *status.Call) { c.Upload.DelayMS, c.WaitsAt = 60, status.InGateway },
		"It lost packets in the gateway." + nas: func(_ *status.Status, c *status.Call) { c.Download.LossPercent, c.Download.DroppedPercent = 4, 3 },
		"It lost packets on its Wi-Fi." + nas:   func(_ *status.Status, c *status.Call) { c.Upload.LossPercent = 4 },
		"It lost packets at the ISP." + nas:     func(s *status.Status, c *status.Call) { c.Download.LossPercent, s.Download.Line.Full = 4, true },
		"It lost packets before they reached us, so not on our side. The line was otherwise quiet.": func(s *status.Status, c *status.Call) {
			c.Download.LossPercent, s.Devices = 4, s.Devices[:1]
		},
	} {
		r := newRig(t, t.TempDir(), noon)
		r.run(60, calm)
		r.run(5, calling(change))
		r.run(5, status.Status{}) // a silence does not end it
		r.run(50, calm)
		r.run(30, status.Status{})
		r.run(5, calm) // too short to be a call
		log := r.all().Log
		if e := log[0]; len(log) != 1 || e.Sentence != want || e.Seconds != 120 || !e.At.Equal(noon) || e.Ongoing || e.Trouble == strings.Contains(want, "no trouble") {
			t.Errorf("want %q, got %+v", want, log)
		}
	}
}

func TestProblemsAndUseAreWrittenOutAndSurviveARestart(t *testing.T) {
	r := newRig(t, t.TempDir(), noon.Add(11*time.Hour+59*time.Minute))
	r.run(20, status.Status{Problems: []status.Problem{{ID: status.RateTooHigh, Message: "the rate is too high"}}})
	r.run(10, status.Status{Verdict: status.Verdict{State: status.Delayed, CallDelayMS: 140, ISPDelayMS: 139}})
	r.run(100, calling(func(_ *status.Status, c *status.Call) { c.Download.LossPercent = 2.54 })) // over midnight, and into the restart
	r.save()
	var text strings.Builder
	next := newRig(t, r.dir, r.wall)
	report := next.Report(noon, next.now(), Full)
	if err := report.WriteText(&text, time.FixedZone("CEST", 7200)); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"From Fri 5 Jun 14:00 to Sat 6 Jun 02:01 CEST", "A laptop 25 MB 2.5 MB", "B nas 12.5 MB", "Sat 6 Jun 01:00 12 MB AAAAAAAAAAAAAABBBBBB Sat 6 Jun 02:00 29.3 MB " + strings.Repeat("A", 33) + "B",
		"! Sat 6 Jun 01:59, 20 s: a problem (rate-too-high) The rate is too high.", "10 s: delay of up to 140 ms A call would have waited at the ISP.",
		"2 min: laptop's call or game; worst wait 0 ms, worst loss 2.5%",
	} {
		if !strings.Contains(strings.Join(strings.Fields(text.String()), " "), want) {
			t.Errorf("%q is missing from:\n%s", want, &text)
		}
	}
	if today := next.UsedSince(&calm.Devices[1], calendar.Midnight(r.wall, 0)); today != 71*137_500 {
		t.Errorf("%d bytes today", today)
	}
}

func TestADeviceKeepsItsUseWhenItIsNamed(t *testing.T) {
	const mac = "02:00:00:00:00:01"
	r, d := newRig(t, t.TempDir(), noon), using(mac, 100)
	d.MAC, d.OwnMAC = mac, true
	r.run(1, status.Status{Devices: []status.Device{d}})
	d.ID, d.Name = "TV", "TV"
	r.run(1, status.Status{Devices: []status.Device{d}})
	if all := r.all().Devices; len(all) != 1 || all[0].Name != "TV" || all[0].Download != 200 || r.UsedSince(&d, noon) != 220 {
		t.Errorf("%+v", all)
	}
}

func TestAClockThatStartsInThePastLosesNothing(t *testing.T) {
	const each = 60 * 375_000
	for _, start := range []time.Time{time.Unix(0, 0), noon.Add(-40 * 24 * time.Hour)} {
		r := newRig(t, t.TempDir(), noon)
		r.run(60, calm)
		r.save()
		r = newRig(t, r.dir, start) // this run never learns the time
		r.run(60, calm)
		r.save()
		r = newRig(t, r.dir, start)
		r.run(60, calm)
		before := r.downloaded()
		r.wall = noon.Add(5*time.Hour + 10*time.Minute)
		r.run(1, status.Status{})
		r.save()
		r = newRig(t, r.dir, r.wall)
		report := r.Report(noon, r.now(), Full)
		if hours := report.Devices[1].Hours.Download; before != 3*each || r.downloaded() != 3*each || hours[5] != 60*125_000 || len(report.Log) != 3 || report.Log[0].At.Format("15:04") != "17:09" {
			t.Errorf("from %v: %d bytes, the NAS's hours %v, log %+v", start, before, hours, report.Log)
		}
	}
}

func TestAClockThatJumpsAheadEndsNoDay(t *testing.T) {
	r := newRig(t, t.TempDir(), noon)
	r.run(60, calm)
	r.wall = noon.AddDate(10, 0, 0)
	r.run(60, calm)
	r.save()
	if r = newRig(t, r.dir, noon.Add(time.Hour)); len(r.days) != 2 {
		t.Errorf("%d days are left", len(r.days))
	}
	if r.pass(time.Hour); r.downloaded() != 60*375_000 {
		t.Errorf("%d bytes are left", r.downloaded())
	}
}

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// The bounds are those of docs/limits.md.
func TestAMonthOfABusyHouseStaysWithinTheBounds(t *testing.T) {
	const devices, days, bytes = 250, 40, 4_000_000_000
	before, r := heap(), newRig(t, t.TempDir(), noon)
	var s status.Status
	for i := range devices {
		s.Devices = append(s.Devices, using(fmt.Sprintf("%060d", i), bytes))
		s.Devices[i].MAC, s.Devices[i].OwnMAC = fmt.Sprintf("02:00:00:00:00:%02x", i), true
	}
	for h := range days * 24 {
		r.pass(time.Hour - 11*time.Second)
		r.run(1, s)
		r.run(10, status.Status{Calls: func() (calls []status.Call) {
			for _, d := range s.Devices[h%20*12:][:12] {
				calls = append(calls, status.Call{Device: d.Name, DeviceID: d.ID, Download: status.CallWay{Usage: status.Usage{NowBPS: 1, DelayMS: float64(h % 24 / 23 * 99)}}})
			}
			return calls
		}()})
		if h%24 == 0 || h == days*24-1 {
			r.save()
		}
	}
	memory, disk := heap()-before, 0
	files, _ := os.ReadDir(r.dir)
	for _, f := range files {
		info, _ := f.Info()
		disk += int(info.Size())
	}
	report := r.Report(r.wall.Add(-Days*24*time.Hour), r.now(), Full)
	sent, _ := json.Marshal(report)
	t.Logf("%d kB of memory, %d kB in %d files, and a report of %d kB", memory/1000, disk/1000, len(files), len(sent)/1000)
	if memory > 8e6 || disk > 10e6 || len(files) > keptDays || len(sent) > 12e6 {
		t.Error("that is too much")
	}
	troubles := 0
	for _, e := range report.Log {
		if e.Trouble {
			troubles++
		}
	}
	if len(report.Devices) != devices || report.Devices[devices-1].Download < Days*24*bytes || troubles < Days*12 {
		t.Errorf("%d devices, the last with %d bytes, and %d bad calls", len(report.Devices), report.Devices[devices-1].Download, troubles)
	}
	if next := newRig(t, r.dir, r.wall); !reflect.DeepEqual(next.all().Devices, r.all().Devices) {
		t.Error("it does not come back as it was")
	}
}

func TestDevicesBeyondTheBoundsStillCount(t *testing.T) {
	r := newRig(t, t.TempDir(), noon)
	for i := range 2000 {
		r.pass(time.Minute)
		r.run(1, status.Status{Devices: []status.Device{using(fmt.Sprint(i), 10)}})
	}
	brief, drawn := r.Report(noon, r.now(), Brief), shaper.Bytes(0)
	for _, bytes := range brief.Rest.Download {
		drawn += bytes
	}
	if r.downloaded() != 20_000 || len(brief.Devices) != maxDevices+1 || drawn != 20_000-10*shaper.Bytes(Brief.Hourly) {
		t.Errorf("%d bytes of %d devices; the rest has %d", r.downloaded(), len(brief.Devices), drawn)
	}
}

// TestAKillDuringAWrite runs itself as the writer, which counts a byte for each of many devices, saves, and says so.
func TestAKillDuringAWrite(t *testing.T) {
	const variable, devices = "LEDGER_WRITES_TO", 200
	if dir := os.Getenv(variable); dir != "" {
		var s status.Status
		for i := range devices {
			s.Devices = append(s.Devices, using(fmt.Sprint(i), 1))
		}
		for r := newRig(t, dir, noon); ; {
			r.run(1, s)
			r.save()
			fmt.Println("saved")
		}
	}
	dir, saves := t.TempDir(), shaper.Bytes(0)
	for i := range 10 {
		writer := exec.Command(os.Args[0], "-test.run", t.Name())
		writer.Env = append(os.Environ(), variable+"="+dir)
		out, _ := writer.StdoutPipe()
		if err := writer.Start(); err != nil {
			t.Skip("cannot run itself, as under emulation: ", err)
		}
		for lines := bufio.NewScanner(out); lines.Scan(); saves++ {
			time.AfterFunc(time.Duration(i)*700*time.Microsecond, func() { _ = writer.Process.Kill() }) // it may have died already
		}
		_ = writer.Wait() // it was killed
		got := newRig(t, dir, noon.Add(time.Hour)).downloaded()
		if got%devices != 0 || got/devices < saves || got/devices > saves+1 {
			t.Fatalf("%d bytes after %d saves", got, saves)
		}
		saves = got / devices
	}
}

func TestStoredFiles(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"2026-06-05.json": `{"version":1,"saved":"2026-06-05T01:15:00Z","devices":{"tv":{"name":"tv","mac":"02:00:00:00:00:01","hours":[[0,0],[70,7]]}},"log":[{"kind":"call",
			"at":"2026-06-05T01:00:00Z","seconds":60,"ongoing":true,"trouble":true,"device":"tv","worst_wait_ms":80,"worst_loss_percent":1,"place":"isp","busiest":"nas","busiest_bps":5000000}]}`,
		"2026-06-04.json": `{"version":2}`, "2026-06-03.json": `{"version":1,"devices":{"tv":null}}`, "2026-06-02.json": `{"version":1,"dev`, "2026-06-01.json.new": "half",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r := &rig{Ledger: New(), wall: noon}
	err := r.Load(dir)
	setAside, _ := filepath.Glob(dir + "/*.unread")
	if log := r.all().Log; err == nil || len(setAside) != 3 || r.downloaded() != 70 || log[0].Ongoing || log[0].Sentence != "It waited at the ISP. The busiest device was nas, with 5 Mbit/s." {
		t.Errorf("error %v, set aside %v, log %+v", err, setAside, log)
	}
}
