package conf

import (
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"confucius-gw/classify"
)

func TestTheHouseholdsKeysReadTheSameHoweverTheyAreSavedOrTyped(t *testing.T) {
	raw, err := os.ReadFile("testdata/household.toml")
	if err != nil {
		t.Fatal(err)
	}
	clean := string(raw)
	want := mustRead(t, clean)
	if len(want.Warnings) > 0 || !reflect.DeepEqual(want.Rules[0].Domains, []string{"updates.example", "xn--bcher-kva.example"}) || len(want.Schedules) != 3 {
		t.Fatalf("%q in:\n%s", want.Warnings, want.TOML())
	}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"printed": want.TOML(), "Notepad": utf16, "an old Mac": with("\n", "\r"), "accents apart": norm.NFD.String(clean), "no-break spaces": with(" ", "\u00a0"),
		"capitals": regexp.MustCompile(`(?m)^(\[.*|\w+ =)|when = .*|domains = .*|"bulk"|Mbit`).ReplaceAllStringFunc(clean, strings.ToUpper),
		"dashes":   with("Mon-Fri 19:00-22:00", "Mon – Fri,  19:00 — 22:00", "22:00-07:00", "10\u202fpm to 7\u2009am"),
		"domains":  with(`["updates.example", "bücher.example"]`, `"https://*.Updates.example./, .xn--bcher-kva.example"`, "domains", "domain"),
		"a comma":  with(`["console", "Zoë's iPad"]`, `"console, Zoë's iPad"`),
	} {
		if got := mustRead(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads as:\n%s", name, got.TOML())
		}
	}
	if c := mustRead(t, with(`"Zoë's iPad"]`, `"ZOË’S  IPAD"]`)); len(c.Warnings) > 0 {
		t.Errorf("a name in other letters is not known: %q", c.Warnings)
	}
}

func TestMistakesInTheHouseholdsKeys(t *testing.T) {
	const schedule = "[[schedule]]\ndevice = '10.0.0.1'\n"
	for text, want := range map[string]string{
		"[[schedule]]\nwhen = 'Mon'\npause = true":                         "for no device",
		schedule + "pause = true":                                          "has no time",
		schedule + "when = 'Mon'\npause = false":                           "changes nothing",
		schedule + "when = 'Mon'\npause = true\nupload = '1Mbit'":          "remove either",
		schedule + "when = 'Mon 7-10'\npause = true":                       `schedule 1: when = "Mon 7-10": "7-10" could be before or after noon`,
		schedule + "when = 'Mon'\ndownload = '2MBps'":                      "bytes",
		schedule + "when = '7:00-9:00'\npause = true":                      "starts in the morning",
		"[[schedule]]\ndevice = 'consloe'\nwhen = 'Mon'\nweight = 2":       `no [[device]] has the name "consloe"`,
		"[[rule]]\ndomains = 'example.com/updates'\ntin = 'bulk'":          "without a port or a path",
		"[[rule]]\ndomains = 'up*.example'\ntin = 'bulk'":                  "every name under it",
		"[[rule]]\ndomains = '192.0.2.1'\ntin = 'bulk'":                    "under addresses",
		"[[device]]\nname = 'nas'\ntin = 5":                                "no numbered tins",
		"[download]\nscheduler = 'fifo'\n[[device]]\nname='a'\ntin='bulk'": "has no bulk tin",
	} {
		c, err := Read(strings.NewReader(text))
		if said := strings.Join(c.Warnings, "\n"); err != nil && !strings.Contains(err.Error(), want) || err == nil && !strings.Contains(said, want) {
			t.Errorf("%q gives error %v, and warns %q", text, err, said)
		}
	}
}

func TestTinsAreAddedOnlyWhereTheyAreNeeded(t *testing.T) {
	for text, want := range map[string][2]classify.DiffServ{
		"[[rule]]\nports = 1\ntin = 'video'":                                  {"besteffort", "diffserv3"},
		"[[device]]\nname = 'a'\ntin = 'bulk'":                                {"diffserv4", "diffserv3"},
		"[[rule]]\ndomains = 'a.example'\ntin = 'video'":                      {"diffserv4", "diffserv4"},
		"[upload]\ndiffserv = 'diffserv8'\n[[device]]\nname='a'\ntin='voice'": {"diffserv4", "diffserv8"},
	} {
		if c := mustRead(t, text); [2]classify.DiffServ{c.TinsOf(&c.Download), c.TinsOf(&c.Upload)} != want {
			t.Errorf("%q gives %s and %s", text, c.TinsOf(&c.Download), c.TinsOf(&c.Upload))
		}
	}
}

func TestWindowsThatTouchAreOneSpell(t *testing.T) {
	s := mustRead(t, "[[schedule]]\ndevice = '10.0.0.1'\nwhen = ['Fri 22:00-24:00', 'weekends']\npause = true").Schedules[0]
	friday := time.Date(2026, 6, 5, 23, 0, 0, 0, time.UTC)
	if until, holds := s.Holds(friday); !holds || until.Sub(friday) != 49*time.Hour {
		t.Errorf("it holds until %v: %v", until, holds)
	}
}

func TestTheManualsRecipesLoadWithoutAWarning(t *testing.T) {
	page, err := os.ReadFile("../docs/recipes.md")
	var all string
	for _, block := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		all += block[1]
	}
	if c := mustRead(t, all); err != nil || len(c.Warnings) > 0 || len(c.Schedules) == 0 {
		t.Errorf("error %v, warnings %q", err, c.Warnings)
	}
}
