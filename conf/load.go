package conf

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"

	"confucius-gw/classify"
	"confucius-gw/internal/host/textfile"
)

// Load reads and validates a config file.
func Load(path string) (Config, error) {
	text, err := textfile.Load(path, maxFileSize)
	if err != nil {
		return Config{}, err
	}
	c, err := parse(text)
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// Read reads and validates a config.
func Read(r io.Reader) (Config, error) {
	text, err := textfile.Read(r, maxFileSize)
	if err != nil {
		return Config{}, err
	}
	return parse(text)
}

// table is a TOML table as the decoder gives it.
type table = map[string]any

// maxNesting is far more than a config needs. The decoder's work grows with the square of the depth.
const maxNesting = 200

func parse(text string) (Config, error) {
	if strings.Count(text, "{")+strings.Count(text, "[")+strings.Count(text, ".") > 50*maxNesting || nestsTooDeep(text) {
		return Config{}, errors.New("too many tables or dotted keys for a config; is it the right file?")
	}
	var raw table
	if _, err := toml.Decode(text, &raw); err != nil {
		return Config{}, explainSyntax(text, err)
	}
	c := Default()
	if err := c.read(raw); err != nil {
		return Config{}, err
	}
	return c, c.validate()
}

func nestsTooDeep(text string) bool {
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") && strings.Count(line, ".")+strings.Count(line, "{") > maxNesting {
			return true
		}
	}
	return false
}

func explainSyntax(text string, err error) error {
	var syntax toml.ParseError
	lines := strings.Split(text, "\n")
	if !errors.As(err, &syntax) || syntax.Position.Line < 1 || syntax.Position.Line > len(lines) {
		return err
	}
	line, hint := strings.TrimSpace(lines[syntax.Position.Line-1]), ""
	if strings.ContainsAny(line, "“”‘’„") {
		hint = `; use straight quotes (")`
	} else if strings.Contains(line, "=") && !strings.ContainsAny(line, `"'`) {
		hint = `; text and units need quotes, as in rate = "95Mbit"`
	}
	return fmt.Errorf("line %d: %.80s: %s%s", syntax.Position.Line, line, syntax.Message, hint)
}

func (c *Config) read(raw table) error {
	top, err := foldKeys("", raw)
	if err != nil {
		return err
	}
	sections := c.sections()
	tables := []string{"device", "rule", "schedule"}
	for _, s := range sections {
		tables = append(tables, s.name)
	}
	if err := c.readKeys("", top, c.topKeys(), tables...); err != nil {
		return err
	}
	for _, s := range sections {
		if value, ok := top[s.name]; ok {
			t, ok := value.(table)
			if !ok {
				return fmt.Errorf("%s is a section: write [%[1]s] on a line of its own, and its keys below", s.name)
			}
			if err := c.readKeys(s.name+".", t, s.keys); err != nil {
				return err
			}
		}
	}
	if c.Devices, err = readList(c, top, "device", maxDevices, Device{Weight: 1}, (*Device).keys); err != nil {
		return err
	}
	if c.Rules, err = readList(c, top, "rule", maxRules, classify.Rule{}, ruleKeys); err != nil {
		return err
	}
	c.Schedules, err = readList(c, top, "schedule", maxSchedules, Schedule{}, (*Schedule).keys)
	return err
}

// readList reads an array of tables.
func readList[T any](c *Config, top table, name string, most int, blank T, keys func(*T) []key) ([]T, error) {
	var tables []table
	switch value := top[name].(type) {
	case nil:
	case []table:
		tables = value
	case table:
		tables = []table{value}
	default:
		return nil, fmt.Errorf("%s is a list of sections: write [[%[1]s]] above each", name)
	}
	if len(tables) > most {
		return nil, fmt.Errorf("there are %d of [[%s]]; the limit is %d", len(tables), name, most)
	}
	var list []T
	for i, t := range tables {
		item := blank
		if err := c.readKeys(fmt.Sprintf("%s %d: ", name, i+1), t, keys(&item)); err != nil {
			return nil, err
		}
		list = append(list, item)
	}
	return list, nil
}

// foldKeys makes case and hyphens in key names not matter.
func foldKeys(where string, t table) (table, error) {
	folded := table{}
	for name, value := range t {
		name = strings.ReplaceAll(fold(name), "-", "_")
		if _, twice := folded[name]; twice {
			return nil, fmt.Errorf("%s%s is given twice; remove one", where, name)
		}
		folded[name] = value
	}
	return folded, nil
}

// readKeys applies a table's values. It passes over the named subtables.
func (c *Config) readKeys(where string, raw table, keys []key, subtables ...string) error {
	t, err := foldKeys(where, raw)
	if err != nil {
		return err
	}
	var known []string
	for _, k := range keys {
		known = append(known, k.name)
	}
	known = append(known, subtables...)
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if !slices.Contains(known, name) {
			_, shown := texts(t[name])
			return fmt.Errorf("%s%s = %s: unknown key; check its spelling and section (here: %s)", where, name, shown, strings.Join(known, ", "))
		}
	}
	for _, k := range keys {
		value, ok := t[k.name]
		if !ok {
			continue
		}
		values, shown := texts(value)
		if strings.ContainsRune(shown, '\ufffd') {
			err = errors.New("has letters of an unknown code page; save the file as UTF-8")
		} else {
			err = k.set(values)
		}
		if err != nil {
			return fmt.Errorf("%s%s = %.200s: %w", where, k.name, shown, err)
		}
		for _, item := range k.items(values) {
			if item = strings.TrimSpace(item); k.doubt != nil && k.doubt(item) != "" {
				c.warn("%s%s: %q %s", where, k.name, item, k.doubt(item))
			}
		}
	}
	return nil
}

// texts gives a TOML value as the text of each item, and as it would be written.
func texts(value any) (items []string, shown string) {
	switch v := value.(type) {
	case string:
		return []string{v}, strconv.Quote(v)
	case float64:
		shown = strconv.FormatFloat(v, 'f', -1, 64)
	case []any:
		var all []string
		for _, item := range v {
			inner, text := texts(item)
			items, all = append(items, inner...), append(all, text)
		}
		return items, "[" + strings.Join(all, ", ") + "]"
	case table, []table:
		shown = "{ a section }"
	default:
		shown = fmt.Sprint(v)
	}
	return []string{shown}, shown
}
