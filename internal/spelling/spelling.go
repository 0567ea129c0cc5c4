// Package spelling says when two names that people have typed are the same.
package spelling

import (
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Key is the same for all ways of typing a name.
type Key string

// Phones put in a curly apostrophe by themselves.
var apostrophes = strings.NewReplacer("’", "'", "‘", "'", "ʼ", "'")

// KeyOf leaves out letter case, the amount of space, and whether an accent is part of its letter or follows it.
func KeyOf(name string) Key {
	folded := norm.NFKC.String(cases.Fold().String(norm.NFKC.String(apostrophes.Replace(name))))
	return Key(strings.Join(strings.Fields(folded), " "))
}
