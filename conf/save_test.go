package conf

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"confucius-gw/shaper"
)

func saved(t *testing.T, text string) (string, error) {
	t.Helper()
	dir := t.TempDir()
	target, path := filepath.Join(dir, "real.toml"), filepath.Join(dir, "gw.toml")
	if os.WriteFile(target, []byte(text), 0o640) != nil || os.Symlink(target, path) != nil {
		t.Fatal("cannot write the file")
	}
	err := SaveRates(path, 92*shaper.Mbit, 9500*shaper.Kbit)
	raw, _ := os.ReadFile(target)
	if info, _ := os.Stat(target); info.Mode() != 0o640 {
		t.Errorf("its mode is now %v", info.Mode())
	}
	return string(raw), err
}

func TestSavingRatesChangesNothingElse(t *testing.T) {
	utf16 := func(text string) string {
		text, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		return text
	}
	for name, c := range map[string]struct {
		text   string // with DOWN and UP for the values
		encode func(string) string
	}{
		"comments":    {"# rate = 'old'\n[download] # ours\n# rate = \"1Mbit\"\nmin_rate = '1Mbit'\n\nrate = DOWN  # why\n\n[upload]\nrate=UP", nil},
		"Windows":     {"\ufeff[Download]\r\nRate = DOWN\r\n[ UPLOAD ]\r\n  rate\u00a0= UP\r\n", nil},
		"a code page": {"# B\xfcro\n[download]\nrate = DOWN\n[upload]\nrate = UP\n", nil},
		"UTF-16":      {"# Büro\r\n[download]\r\nrate = DOWN\r\n[upload]\r\nrate = UP\r\n", utf16},
		"other forms": {"download.rate = DOWN\nupload = { min_rate = '1Mbit', rate = UP }\n", nil},
	} {
		before := strings.NewReplacer("DOWN\n", "'auto'\n", "= DOWN", "= 'auto'", "= UP", `= "5 Mbps"`, "=UP", `="off"`).Replace(c.text)
		want := strings.NewReplacer("= DOWN", `= "92Mbit"`, "= UP", `= "9.5Mbit"`, "=UP", `="9.5Mbit"`).Replace(c.text)
		if c.encode != nil {
			before, want = c.encode(before), c.encode(want)
		}
		if got, err := saved(t, before); err != nil || got != want {
			t.Errorf("%s: error %v, and the file is %q", name, err, got)
		}
	}
}

func TestSavingAddsRatesThatAreMissing(t *testing.T) {
	got, err := saved(t, "[download]\r\ncake = 'bandwidth 5Mbit'\r\n[[device]]\r\nname = 'tv'\r\naddress = '10.0.0.2'")
	const want = "[download]\r\nrate = \"92Mbit\"\r\ncake = 'bandwidth 5Mbit'\r\n[[device]]\r\nname = 'tv'\r\naddress = '10.0.0.2'\r\n[upload]\r\nrate = \"9.5Mbit\"\r\n"
	if err != nil || got != want {
		t.Errorf("error %v, and the file is %q", err, got)
	}
}

func TestAFileThatCannotTakeRatesIsLeftAlone(t *testing.T) {
	for _, text := range []string{"download = { wash = true }\n", "[download\n"} {
		if got, err := saved(t, text); err == nil || got != text {
			t.Errorf("error %v, and %q has become %q", err, text, got)
		}
	}
}
