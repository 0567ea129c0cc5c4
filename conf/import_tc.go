package conf

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"confucius-gw/shaper"
)

// maxInterfaceName is where scripts cut the name that they make for an IFB device.
const maxInterfaceName = 15

// qdisc is the CAKE of one device: the keywords that made it, and those of each later change.
type qdisc struct {
	device   string // empty if the input does not say
	commands [][]string
	under    string // the qdisc that sets its rate, if another does
	deleted  bool   // since the last command, so that a new one may take its place
}

// tcSetups finds CAKE in tc commands or in the output of `tc qdisc show`.
func tcSetups(lines [][]string) (setups []setup, err error) {
	lines = expandVariables(lines)
	qdiscs, err := readQdiscs(lines)
	if err != nil {
		return nil, err
	}
	var names, uploads []string
	sides := map[string]*[2]*qdisc{}
	for _, q := range qdiscs {
		if !isIFB(q.device) {
			uploads = append(uploads, q.device)
		}
	}
	for _, q := range qdiscs {
		name, side := q.device, 1
		if isIFB(name) {
			if name, err = downloadOf(q.device, uploads, lines); err != nil {
				return nil, err
			}
			side = 0
		}
		if sides[name] == nil {
			names, sides[name] = append(names, name), &[2]*qdisc{}
		}
		if sides[name][side] != nil {
			return nil, fmt.Errorf("two IFB devices seem to shape the download of %q; leave one out", name)
		}
		sides[name][side] = q
	}
	for _, name := range names {
		setups = append(setups, setup{name: name, apply: func(c *Config) error {
			for side, d := range []*Direction{&c.Download, &c.Upload} {
				if err := sides[name][side].apply(c, d); err != nil {
					return err
				}
			}
			return nil
		}})
	}
	return setups, nil
}

// apply does nothing for a direction without CAKE.
func (q *qdisc) apply(c *Config, d *Direction) error {
	if q == nil {
		return nil
	}
	if err := c.importCake(d, slices.Concat([][]string{{"unlimited"}}, q.commands)...); err != nil { // tc's default
		return err
	}
	if q.under != "" && d.Speed == (Speed{Fixed, shaper.Unlimited}) {
		d.Speed = Speed{Mode: Auto}
		c.warn(`%s: its rate is set by %s and not by CAKE, so it is "auto" here; put in the one that you had`, cmp.Or(q.device, "the upload"), q.under)
	}
	return nil
}

// limiters is the qdiscs that may hold a CAKE below them to a rate.
var limiters = []string{"hfsc", "htb", "tbf"}

func readQdiscs(lines [][]string) (qdiscs []*qdisc, err error) {
	var listed string // the device of the last `tc qdisc show dev`, whose output leaves it out
	var multiqueue []string
	limited := map[string]string{} // by device
	for _, words := range lines {
		at := slices.IndexFunc(words, func(w string) bool { return fold(w) == "qdisc" })
		if at < 0 || words[0] == "option" {
			continue
		}
		l := readTCLine(words[at+1:])
		if l.verb == "show" || at > 0 && at == len(words)-1 {
			listed = l.device
			continue
		}
		if l.verb == "" {
			l.device = cmp.Or(l.device, listed)
		}
		known := slices.IndexFunc(qdiscs, func(q *qdisc) bool { return q.device == l.device })
		if l.verb == "del" && l.root && known >= 0 {
			qdiscs[known].deleted = true
		}
		if l.limiter != "" && l.verb != "del" {
			limited[l.device] = l.limiter
		}
		if l.kind == "" || l.verb == "del" || !l.root && slices.Contains(multiqueue, l.device) {
			continue
		}
		if l.kind == "cake_mq" {
			multiqueue = append(multiqueue, l.device)
		}
		if err := l.check(); err != nil {
			return nil, err
		}
		if known < 0 {
			known, qdiscs = len(qdiscs), append(qdiscs, &qdisc{device: l.device, deleted: true})
		}
		qdiscs[known].under = ""
		if !l.root {
			qdiscs[known].under = limited[l.device]
		}
		if err := qdiscs[known].follow(&l); err != nil {
			return nil, err
		}
	}
	return qdiscs, nil
}

func (q *qdisc) follow(l *tcLine) error {
	switch {
	case q.deleted:
		q.commands, q.deleted = [][]string{l.keywords}, false
	case l.verb == "change" || l.verb == "replace":
		q.commands = append(q.commands, l.keywords)
	case slices.Equal(q.commands[0], l.keywords):
	case q.device == "":
		return fmt.Errorf("there are several listings that name no device, so upload and download cannot be told apart; %s", listAll)
	default:
		return fmt.Errorf("%s has CAKE twice, with different settings; leave one out", q.device)
	}
	return nil
}

const listAll = "give the output of `tc qdisc show` without `dev`"

// tcLine is what follows the word "qdisc" in a command or a listing.
type tcLine struct {
	verb, device string // a listing has no verb
	kind         string // empty unless it is CAKE
	limiter      string // its kind, if it is one of those
	root         bool
	keywords     []string // CAKE's own
}

var tcVerbs = map[string]string{"add": "add", "change": "change", "replace": "replace", "del": "del", "delete": "del", "show": "show", "list": "show", "ls": "show"}

func readTCLine(words []string) (l tcLine) {
	for i := 0; i < len(words); i++ {
		switch word := fold(words[i]); {
		case i == 0 && tcVerbs[word] != "":
			l.verb = tcVerbs[word]
		case word == "dev" && i+1 < len(words):
			i++
			l.device = words[i]
		case word == "handle" || word == "parent" || word == "refcnt":
			i++
		case word == "root":
			l.root = true
		case word == "cake" || word == "cake_mq":
			l.kind = word
		case l.kind == "" && slices.Contains(limiters, word):
			l.limiter = word
		case word == "||" || word == "&&" || word == "|" || strings.Contains(word, ">"):
			return l
		case l.kind != "" && !strings.HasSuffix(word, ":"):
			l.keywords = append(l.keywords, words[i])
		}
	}
	return l
}

func (l *tcLine) check() error {
	for _, word := range slices.Concat([]string{l.device}, l.keywords) {
		if strings.ContainsAny(word, "$`") {
			return fmt.Errorf("%s needs a command, or a variable that the input does not set to one plain value; write the value itself, as the input is not run", word)
		}
	}
	if l.device == "" && slices.Contains(l.keywords, "ingress") {
		return fmt.Errorf("the listing names no device, and may be a download's; %s", listAll)
	}
	return nil
}

func isIFB(device string) bool { return strings.Contains(device, "ifb") }

// downloadOf finds the interface whose download an IFB device shapes: by a `tc filter` line, by its name, or as the only one.
// It is empty if the input has none.
func downloadOf(ifb string, uploads []string, lines [][]string) (string, error) {
	for _, words := range lines {
		if at, to := slices.Index(words, "dev"), slices.Index(words, ifb); at >= 0 && to > at+1 && slices.Contains(words, "mirred") {
			return words[at+1], nil
		}
	}
	name := ""
	for _, prefix := range []string{"ifb4", "ifb-", "ifb_"} {
		if rest, ok := strings.CutPrefix(ifb, prefix); ok {
			name = rest
		}
	}
	if name != "" && len(ifb) < maxInterfaceName {
		return name, nil
	}
	before, _, _ := strings.Cut(ifb, "ifb")
	if before = strings.TrimRight(before, "-_."); before != "" && slices.Contains(uploads, before) {
		return before, nil
	}
	switch fits := slices.DeleteFunc(slices.Clone(uploads), func(u string) bool { return !strings.HasPrefix(u, name) }); len(fits) {
	case 0:
		return name, nil
	case 1:
		return fits[0], nil
	default:
		return "", fmt.Errorf("%s could be the download of %s; leave the others out", ifb, strings.Join(fits, " or "))
	}
}
