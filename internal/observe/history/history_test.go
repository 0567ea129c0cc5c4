package history

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/shaper"
)

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func TestTwoDaysLeaveOneAndSurviveARestart(t *testing.T) {
	h, now := New(), noon
	for i := range 2 * 24 * 3600 {
		now = noon.Add(time.Duration(i) * time.Second)
		h.Add(calendar.Moment{Wall: now, Plausible: true}, shaper.Rate(i%2)*shaper.Mbit, shaper.Kbit, float64(i%60), i%3 > 0)
	}
	all := h.Since(time.Time{}, now)
	if p := all.Minutes[0]; len(all.Seconds) != 600 || len(all.Minutes) != 1440 || p.At != noon.Add(Day).Unix() ||
		p.Download < 499*shaper.Kbit || p.Download > 501*shaper.Kbit || p.CallDelayMS != 59 || p.Unseen != 20 {
		t.Fatalf("%d seconds and %d minutes, from %+v", len(all.Seconds), len(all.Minutes), p)
	}
	path, next := filepath.Join(t.TempDir(), "state", "history.json"), New()
	if err := h.Save(path, now); err != nil {
		t.Fatal(err)
	}
	// A board without a clock starts in the past, and learns the time later.
	if err := next.Load(path); err != nil || len(next.Since(time.Time{}, noon).Minutes) != 0 || !reflect.DeepEqual(next.Since(time.Time{}, now), all) {
		t.Errorf("it does not come back as it was; error %v", err)
	}
	for i := range 3600 {
		next.Add(calendar.Moment{Wall: time.Unix(int64(i), 0)}, 1, 1, 1, true)
	}
	if !reflect.DeepEqual(next.Since(time.Time{}, now), all) {
		t.Error("an hour in 1970 has replaced points")
	}
	if later := next.Since(time.Time{}, now.Add(time.Hour)); len(later.Seconds) != 0 || len(later.Minutes) != 23*60 {
		t.Errorf("an hour later there are %d seconds and %d minutes", len(later.Seconds), len(later.Minutes))
	}
}

func TestStoredFiles(t *testing.T) {
	for text, readable := range map[string]bool{
		`{"version":1,"now":60,"seconds":[],"minutes":[{"at":60,"download_bps":5,"upload_bps":6,"call_delay_ms":7.5,"seconds":60}]}`: true,
		`{"version":2,"minutes":"another format"}`: false, `{"version":1,"minutes":[{"at":-5,"seconds":1}]}`: false, `{"version":1,"min`: false, ``: false,
	} {
		h, path := New(), filepath.Join(t.TempDir(), "history.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		err := h.Load(path)
		kept, _ := os.ReadFile(path + ".unread")
		if points := h.Since(time.Time{}, time.Unix(100, 0)).Minutes; readable != (err == nil) ||
			readable && !reflect.DeepEqual(points, []Point{{60, 5, 6, 7.5, 60, 0}}) || !readable && string(kept) != text {
			t.Errorf("%s gives %v, error %v", text, points, err)
		}
	}
}
