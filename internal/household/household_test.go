package household

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
)

const config = `
[[device]]
name = "Zoë's iPad"
address = "192.168.1.30"
[[device]]
name = "Guests"
address = "192.168.2.0/24"
[[schedule]]
device = "guests"
when = "Fri 19:00-22:00"
download = "2Mbit"`

var (
	friday = time.Date(2026, 6, 5, 20, 0, 0, 0, time.UTC)
	seen   = []status.Device{
		{ID: "02:00:00:00:00:01", Name: "iPhone", MAC: "02:00:00:00:00:01", KnownAs: addresses("192.168.1.5", "2001:db8::5")},
		{ID: "02:00:00:00:00:02", Name: "iphone", MAC: "02:00:00:00:00:02", KnownAs: addresses("192.168.1.6")},
		{ID: "02:00:00:00:00:03", Name: "guests", MAC: "02:00:00:00:00:03"},
		{ID: "gateway", Name: "gateway", Self: true, KnownAs: addresses("203.0.113.2")},
	}
	leases = Leases{"console": {"02:00:00:00:00:09", "192.168.1.9"}}
)

func addresses(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

type rig struct {
	Keeper
	t   *testing.T
	cfg conf.Config
	now calendar.Moment
}

func newRig(t *testing.T, wall time.Time) *rig {
	cfg, err := conf.Read(strings.NewReader(config))
	if err != nil {
		t.Fatal(err)
	}
	return &rig{t: t, cfg: cfg, now: calendar.At(wall, 0, time.Time{})}
}

func (r *rig) give(asked Request) {
	r.t.Helper()
	c, err := asked.Parse()
	d, unknown := r.Find(asked.Device, &r.cfg, seen, leases)
	if err != nil || unknown != nil || r.Give(d, c, r.now) != nil {
		r.t.Fatal(err, unknown)
	}
}

func (r *rig) after(d time.Duration) *rig {
	r.now = calendar.At(r.now.Wall.Add(d), r.now.Up+d, time.Time{})
	return r
}

func (r *rig) setClock(wall time.Time) *rig {
	r.now = calendar.At(wall, r.now.Up, time.Time{})
	return r
}

func (r *rig) want(sentences string) {
	r.t.Helper()
	var got []string
	_, shown := r.Review(&r.cfg, leases, r.now)
	for _, o := range shown {
		got = append(got, o.Sentence())
	}
	if strings.Join(got, " ") != sentences {
		r.t.Errorf("in force: %q, want %q", got, sentences)
	}
}

// restart returns the next run, whose clock starts at a time.
func (r *rig) restart(wall time.Time) *rig {
	path, next := filepath.Join(r.t.TempDir(), "commands.json"), newRig(r.t, wall)
	file, _ := r.Unsaved()
	unsaved := file.Save(path)
	file, err := Load(path)
	if err != nil || unsaved != nil {
		r.t.Fatal(err, unsaved)
	}
	next.Restore(file, next.now)
	return next
}

func TestWhomAWordMeans(t *testing.T) {
	r := newRig(t, friday)
	for word, want := range map[string]string{
		"ZOE\u0308’S  ipad": "{Zoë's iPad ", "192.168.1.30": "{Zoë's iPad ", "GUESTS": "{Guests ", "192.168.2.7": "{Guests ",
		"2001:DB8:0::5": "{02:00:00:00:00:01 iPhone", "02-00-00-00-00-02": "{02:00:00:00:00:02 iphone", "Console": "{02:00:00:00:00:09 console", "10.0.0.1": "{10.0.0.1 ",
		"iphone": "several devices; name one of 02:00:00:00:00:01, 02:00:00:00:00:02", "203.0.113.2": "the gateway itself", "tv": `"Guests" "iPhone"`, "": "no device",
	} {
		if got := fmt.Sprint(r.Find(word, &r.cfg, seen, leases)); !strings.Contains(got, want) {
			t.Errorf("%q gives %s", word, got)
		}
	}
}

func TestCommandsAndSchedulesBeginAndEnd(t *testing.T) {
	r := newRig(t, friday.Add(-2*time.Hour))
	r.give(Request{Device: "console", Action: "Pause"})
	r.give(Request{Device: "192.168.1.5", Action: "boost"})
	r.give(Request{Device: "02:00:00:00:00:01", Action: "limit", Rate: "2 Mbps", For: "1h30m"})
	const paused = "console is paused until it is set to normal."
	r.want("iPhone is limited to 2 Mbit/s for another 1 h 30 min. " + paused)
	r.after(90 * time.Minute).want(paused + " guests is given 2 Mbit/s down by schedule 1 for another 2 h 30 min.")
	r.give(Request{Device: "console", Action: "normal"})
	r.after(150 * time.Minute).want("")
}

func TestACommandForAnAddressEndsByTheNameThatItLaterHas(t *testing.T) {
	r := newRig(t, friday.Add(-8*time.Hour))
	unseen, _ := r.Find("192.168.1.6", &r.cfg, nil, nil)
	if err := r.Give(unseen, Command{Action: status.Pause}, r.now); err != nil {
		t.Fatal(err)
	}
	r.give(Request{Device: "02:00:00:00:00:02", Action: "normal"})
	r.want("")
}

func TestACommandsTimeSurvivesRestartsAndWrongClocks(t *testing.T) {
	const left = "console is boosted for another "
	noon, past := friday.Add(-8*time.Hour), time.Unix(0, 0)
	r := newRig(t, past)
	r.give(Request{Device: "console", Action: "boost", For: "1h"})
	r.after(10 * time.Minute).setClock(noon).want(left + "50 min.")
	r.restart(noon.Add(20 * time.Minute)).want(left + "30 min.")
	r.restart(noon.Add(time.Hour)).want("")
	r.restart(past).after(time.Hour).want("")
	late := r.restart(past)
	late.want(left + "1 h.")
	late.after(time.Minute).setClock(noon.Add(45 * time.Minute)).want(left + "5 min.")
}

func TestSchedulesWaitForTheClock(t *testing.T) {
	r, stored := newRig(t, time.Date(1970, 1, 2, 20, 0, 0, 0, time.UTC)), friday.Add(48*time.Hour)
	r.after(time.Hour).want("") // that was a Friday too
	r.now = calendar.At(friday, time.Minute, stored)
	r.want("")
	r.now = calendar.At(friday, time.Hour, stored) // so it was the stored time that was wrong
	r.want("guests is given 2 Mbit/s down by schedule 1 for another 2 h.")
}

func TestBounds(t *testing.T) {
	r := newRig(t, friday)
	for i := range maxCommands {
		r.give(Request{Device: fmt.Sprint("10.0.0.", i), Action: "pause"})
	}
	if err := r.restart(friday).Give(Device{ID: "one more"}, Command{Action: status.Pause}, r.now); err == nil {
		t.Error("there is no limit")
	}
	for _, asked := range []Request{{Action: "limit"}, {Action: "limit", Rate: "unlimited"}, {Action: "limit", Rate: "2"}, {Action: "pause", Rate: "1Mbit"}, {Action: "stop"}, {Action: "pause", For: "60"}} {
		if _, err := asked.Parse(); err == nil {
			t.Errorf("%+v is taken", asked)
		}
	}
}

func TestStoredFiles(t *testing.T) {
	for text, commands := range map[string]int{
		`{"version":1,"commands":[{"id":"tv","name":"tv","marks":["10.0.0.1"],"action":"limit","rate_bps":2000000,"seconds":60,"until":"2026-06-05T20:00:00Z"}]}`: 1,
		`{"version":2}`: 0, `{"version":1,"commands":[{"id":"tv","action":"limit","rate_bps":-1}]}`: 0, `{"ver`: 0,
	} {
		path := filepath.Join(t.TempDir(), "commands.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		file, err := Load(path)
		if kept, _ := os.ReadFile(path + ".unread"); len(file.Commands) != commands || commands == 0 && (err == nil || string(kept) != text) {
			t.Errorf("%s gives %v, error %v", text, file, err)
		}
	}
}
