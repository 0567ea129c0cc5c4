package household

import (
	"errors"
	"slices"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/host/statefile"
)

const (
	version = 1
	longest = 400 * 24 * time.Hour
)

// File is the stored form of the commands.
type File struct {
	Version  int        `json:"version"`
	Commands []standing `json:"commands"`

	changes int
}

// Load reads one. If there is none, it has no commands.
func Load(path string) (File, error) {
	return statefile.Read(path, version, func(f *File) error {
		if len(f.Commands) > maxCommands || slices.ContainsFunc(f.Commands, func(c standing) bool {
			return c.check() != nil || c.ID == "" || c.Seconds < 0 || c.Seconds > longest.Seconds() || len(c.Marks) > maxMarks
		}) {
			return errors.New("it has a command that cannot be")
		}
		return nil
	})
}

// Save writes it.
func (f File) Save(path string) error { return statefile.Write(path, statefile.Private, f) }

// Restore takes the commands of an earlier run.
func (k *Keeper) Restore(f File, now calendar.Moment) {
	k.commands = f.Commands
	for i := range k.commands {
		c := &k.commands[i]
		c.earlier, c.ends = true, now.Up+time.Duration(c.Seconds*float64(time.Second))
	}
}

// Unsaved returns the commands, if they have changed since they were last saved.
func (k *Keeper) Unsaved() (f File, changed bool) {
	return File{version, append([]standing{}, k.commands...), k.changes}, k.changes != k.saved
}

// Saved is called once that has been written.
func (k *Keeper) Saved(f File) { k.saved = f.changes }
