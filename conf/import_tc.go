package conf

import (
	"slices"
	"strings"
)

// tcSetups finds CAKE in tc commands or in the output of `tc qdisc show`.
func tcSetups(lines [][]string) (setups []setup) {
	type qdiscs struct{ download, upload []string }
	byName := map[string]*qdiscs{}
	for _, words := range lines {
		at := slices.IndexFunc(words, func(w string) bool { return fold(w) == "qdisc" })
		if at < 0 || words[0] == "option" {
			continue
		}
		device, keywords, ok := cakeLine(words[at+1:])
		if !ok {
			continue
		}
		name, download := strings.CutPrefix(device, "ifb4")
		if !download && strings.HasPrefix(device, "ifb") {
			name, download = redirectedTo(lines, device), true
		}
		q := byName[name]
		if q == nil {
			q = &qdiscs{}
			byName[name] = q
			setups = append(setups, setup{name: name, apply: func(c *Config) error {
				if err := c.importCake(&c.Download, q.download); err != nil {
					return err
				}
				return c.importCake(&c.Upload, q.upload)
			}})
		}
		side := &q.upload
		if download {
			side = &q.download
		}
		if *side == nil {
			*side = []string{"unlimited"} // tc's defaults
			if !slices.ContainsFunc(keywords, setsOverhead) {
				*side = append(*side, "raw")
			}
		}
		*side = append(*side, keywords...)
	}
	return setups
}

func setsOverhead(word string) bool {
	link, _ := parseLink(word)
	return link.Overhead != 0 || word == "overhead"
}

// cakeLine separates CAKE's own keywords from tc's in what follows the word "qdisc".
func cakeLine(words []string) (device string, keywords []string, ok bool) {
	for i := 0; i < len(words); i++ {
		switch word := fold(words[i]); {
		case word == "del" || word == "delete":
			return "", nil, false
		case word == "dev" && i+1 < len(words):
			i++
			device = words[i]
		case word == "handle" || word == "parent" || word == "refcnt":
			i++
		case word == "cake" || word == "cake_mq":
			ok = true
		case word == "||" || word == "&&" || strings.Contains(word, ">"):
			return device, keywords, ok
		case ok && word != "root" && !strings.HasSuffix(word, ":"):
			keywords = append(keywords, word)
		}
	}
	return device, keywords, ok
}

// redirectedTo finds the interface whose ingress a `tc filter` line sends to an IFB device.
func redirectedTo(lines [][]string, ifb string) string {
	for _, words := range lines {
		if at := slices.Index(words, "dev"); at >= 0 && slices.Contains(words, "mirred") && at+2 < len(words) && words[len(words)-1] == ifb {
			return words[at+1]
		}
	}
	return ""
}
