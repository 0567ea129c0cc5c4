// Package statefile reads and writes what the gateway keeps across restarts.
package statefile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"confucius-gw/internal/host/textfile"
)

// Who may read a file.
const (
	Public  fs.FileMode = 0o644
	Private fs.FileMode = 0o600
)

const maxSize = 1 << 20

// Directory is the one that systemd names, or else the usual one.
func Directory() string {
	first, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
	return cmp.Or(first, "/var/lib/confucius-gw")
}

// Write stores a value as JSON. Even a power cut leaves either the old file or the new one.
func Write[T any](path string, mode fs.FileMode, value T) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(value), f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = errors.Join(dir.Sync(), dir.Close()) // not every file system can, and the new name then lasts a little later
	}
	return nil
}

// Read returns what a file of one version holds, or the zero value if there is no file.
// One that cannot be read, or fails the check, is renamed so that Write does not destroy it.
func Read[T any](path string, version int, check func(*T) error) (value T, err error) {
	text, err := textfile.Load(path, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	}
	var head struct{ Version int }
	if err == nil {
		err = json.Unmarshal([]byte(text), &head)
	}
	if err == nil && head.Version != version {
		err = fmt.Errorf("its version is %d, and this program reads %d", head.Version, version)
	}
	var stored T
	if err == nil {
		err = json.Unmarshal([]byte(text), &stored)
	}
	if err == nil {
		err = check(&stored)
	}
	if err != nil {
		return value, errors.Join(fmt.Errorf("%s is set aside as %[1]s.unread: %w", path, err), os.Rename(path, path+".unread"))
	}
	return stored, nil
}
