// Package password keeps the hash of the one that the dashboard's controls ask for.
package password

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"unicode/utf8"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/text/unicode/norm"

	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/host/textfile"
)

const (
	version = 1

	cost                    = 12 // about a quarter of a second on a desktop
	leastLetters, mostBytes = 8, 72
	maxFileSize             = 1 << 10
)

// Hash is bcrypt's. The empty one stands for no password.
type Hash string

// New hashes a password.
func New(password string) (Hash, error) {
	password = norm.NFC.String(password) // keyboards differ in how they type accents
	if !utf8.ValidString(password) || utf8.RuneCountInString(password) < leastLetters || len(password) > mostBytes {
		return "", fmt.Errorf("use at least %d letters, and at most %d bytes of UTF-8", leastLetters, mostBytes)
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), cost)
	return Hash(hash), err
}

// Matches is slow on purpose.
func (h Hash) Matches(password string) bool {
	password = norm.NFC.String(password)
	return len(password) <= mostBytes && bcrypt.CompareHashAndPassword([]byte(h), []byte(password)) == nil
}

type file struct {
	Version int  `json:"version"`
	Bcrypt  Hash `json:"bcrypt"`
}

func path() string { return filepath.Join(statefile.Directory(), "password.json") }

// Load returns the stored hash. A file that cannot be read gives none.
func Load() (Hash, error) {
	text, err := textfile.Load(path(), maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	var stored file
	if json.Unmarshal([]byte(text), &stored) != nil || stored.Version != version {
		return "", fmt.Errorf("%s is not a password of version %d", path(), version)
	}
	return stored.Bcrypt, nil
}

// Store replaces the password, or with the empty hash removes it.
func Store(h Hash) error {
	if err := statefile.Write(path(), statefile.Private, file{version, h}); err != nil {
		return err
	}
	// The service has a user of its own, who must be able to read what root has written.
	dir, err := os.Stat(statefile.Directory())
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	if owner, ok := dir.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
		return os.Lchown(path(), int(owner.Uid), int(owner.Gid))
	}
	return nil
}
