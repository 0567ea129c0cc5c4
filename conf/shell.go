package conf

import "strings"

// shellLines splits text into lines of words by the shell's rules for quotes, comments and
// continued lines, which UCI shares. Nothing is expanded.
func shellLines(text string) (lines [][]string) {
	plain := strings.NewReplacer("\\\n", " ", "“", `"`, "”", `"`, "‘", "'", "’", "'")
	for line := range strings.Lines(plain.Replace(text)) {
		var words []string
		var word strings.Builder
		var quote rune
		inWord := false
		for _, r := range line + "\n" {
			if quote == 0 && r == '#' && !inWord {
				break
			}
			switch {
			case r == quote:
				quote = 0
			case quote == 0 && (r == '"' || r == '\''):
				quote, inWord = r, true
			case r == '\n' || quote == 0 && (r == ' ' || r == '\t' || r == ';'):
				if inWord {
					words = append(words, strings.TrimSpace(word.String()))
				}
				word.Reset()
				inWord = false
			default:
				word.WriteRune(r)
				inWord = true
			}
		}
		if len(words) > 0 {
			lines = append(lines, words)
		}
	}
	return lines
}
