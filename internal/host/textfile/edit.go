package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// Edit changes a file that Load can read, and keeps its encoding, its line ends and its owner. Even a power cut leaves either the old text or the new.
func Edit(path string, limit int64, change func(text string) (string, error)) error {
	if err := edit(path, limit, change); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func edit(path string, limit int64, change func(string) (string, error)) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() || info.Size() > limit {
		return errors.Join(errors.New("not a plain file of the right size"), err)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	coding := encodingOf(raw)
	text, err := coding.NewDecoder().String(string(raw))
	if err != nil {
		return err
	}
	if text, err = change(text); err != nil {
		return err
	}
	if text, err = coding.NewEncoder().String(text); err != nil {
		return err
	}
	return replace(path, info, text)
}

// encodingOf leaves all but UTF-16 as bytes, and a byte order mark as a letter.
func encodingOf(raw []byte) encoding.Encoding {
	switch at := bytes.IndexByte(raw[:min(len(raw), 2)], 0); {
	case at == 0, bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case at == 1, bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

func replace(path string, old os.FileInfo, text string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.WriteString(text)
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		err = errors.Join(err, f.Chown(int(owner.Uid), int(owner.Gid)))
	}
	if err := errors.Join(err, f.Chmod(old.Mode()), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
