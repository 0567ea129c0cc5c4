// Package textfile reads the files that people write, however their editor saved them.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// Load reads a text file of at most limit bytes, as Read does. Its errors name the file.
func Load(path string, limit int64) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return "", fmt.Errorf("%s is a folder, not a file. Docker makes one when a file to mount is missing: remove the folder, and write the file", path)
	}
	text, err := Read(f, limit)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

var tidy = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u00a0", " ", "\u202f", " ", "\u200b", "", "\ufeff", "", "\x1a", "")

// Read returns UTF-8 or UTF-16 text as UTF-8 with plain line ends and spaces. A legacy code page
// cannot be told from the bytes, so its letters become U+FFFD: harmless in a comment, and for the
// caller to refuse in a value.
func Read(r io.Reader, limit int64) (string, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(raw)) > limit {
		return "", fmt.Errorf("larger than the limit of %d KiB; is it the right file?", limit>>10)
	}
	raw, err = encodingOf(raw).NewDecoder().Bytes(raw)
	if err != nil {
		return "", err
	}
	text := strings.ToValidUTF8(strings.TrimRight(string(raw), "\x00"), "\ufffd")
	if strings.ContainsRune(text, 0) {
		return "", errors.New("not a text file; save it as UTF-8")
	}
	return tidy.Replace(text), nil
}
