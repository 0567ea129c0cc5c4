package conf

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"confucius-gw/internal/host/textfile"
	"confucius-gw/shaper"
)

// SaveRates writes fixed rates into a config file, and leaves all else in it as it is. A rate of 0 is left alone.
func SaveRates(path string, download, upload shaper.Rate) error {
	want, err := Load(path)
	if err != nil {
		return err
	}
	return textfile.Edit(path, maxFileSize, func(text string) (string, error) {
		set := func(section string, d *Direction, rate shaper.Rate) {
			if rate != 0 {
				d.Speed, text = Speed{Mode: Fixed, Rate: rate}, withRate(text, section, quote(rate.String()))
			}
		}
		set("download", &want.Download, download)
		set("upload", &want.Upload, upload)
		got, err := Read(strings.NewReader(text))
		if err != nil || got.TOML() != want.TOML() {
			return "", errors.Join(errors.New("its rates cannot be changed without changing more; put them in by hand"), err)
		}
		return text, nil
	})
}

var lineEnd = regexp.MustCompile(`\r*\n|\r`)

// withRate replaces a section's rate, or adds one.
func withRate(text, section, value string) string {
	const (
		space   = `[ \t\x{a0}\x{202f}\x{200b}\x{feff}]*`
		start   = `(?i)(?:^|[\r\n])` + space
		rateKey = `["']?rate["']?` + space + `=` + space + `("[^"\r\n]*"|'[^'\r\n]*'|[^\s#,}]+)`
	)
	name, end := space+`["']?`+section+`["']?`+space, cmp.Or(lineEnd.FindString(text), "\n")
	// The value is each pattern's group: under a header and before the next, as a dotted key, or in an inline table.
	header := start + `\[` + name + `\][^\r\n]*`
	for _, pattern := range []string{
		header + `(?:[\r\n]+` + space + `(?:[^\[ \t\r\n][^\r\n]*)?)*?[\r\n]` + space + rateKey,
		start + name + `\.` + space + rateKey,
		start + name + `=` + space + `\{(?:[^}]*,)?` + space + rateKey,
	} {
		if at := regexp.MustCompile(pattern).FindStringSubmatchIndex(text); at != nil {
			return text[:at[2]] + value + text[at[3]:]
		}
	}
	if at := regexp.MustCompile(header).FindStringIndex(text); at != nil {
		return text[:at[1]] + end + "rate = " + value + text[at[1]:]
	}
	return fmt.Sprintf("%s%s[%s]%[2]srate = %[4]s%[2]s", text, end, section, value)
}
