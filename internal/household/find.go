package household

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/spelling"
)

const (
	maxMarks    = 16
	listedNames = 20
)

// Device is whom a command is for.
type Device struct {
	ID    status.DeviceID `json:"id"`
	Name  string          `json:"name"`
	Marks []string        `json:"marks"` // addresses and MACs, which still find it after a change to the config

	now []string // the addresses that it has at present
}

// words names the device for the policy.
func (d *Device) words(cfg *conf.Config) []string {
	if slices.ContainsFunc(cfg.Devices, func(c conf.Device) bool { return c.Name == string(d.ID) }) {
		return []string{string(d.ID)}
	}
	return append([]string{string(d.ID)}, d.Marks...)
}

// isFor reports whether two are one device, perhaps from before and after it got a name or was first seen.
func (d *Device) isFor(other *Device) bool {
	return d.ID == other.ID || slices.ContainsFunc(d.Marks, func(mark string) bool { return slices.Contains(other.Marks, mark) || slices.Contains(other.now, mark) })
}

// canonical gives an address or a MAC as status writes it, or "".
func canonical(word string) string {
	if addr, err := netip.ParseAddr(word); err == nil {
		return addr.Unmap().WithZone("").String()
	}
	if mac, err := net.ParseMAC(word); err == nil && len(mac) == 6 {
		return mac.String()
	}
	return ""
}

// Find says which device a word means: its name in any case, an address or a MAC. The device need not be awake.
func (k *Keeper) Find(word string, cfg *conf.Config, seen []status.Device, leases Leases) (Device, error) {
	d, err := k.find(strings.TrimSpace(word), cfg, seen, leases)
	if at := slices.IndexFunc(seen, func(s status.Device) bool { return s.ID == d.ID }); at >= 0 {
		d.now = addressesOf(&seen[at])
	}
	return d, err
}

func addressesOf(d *status.Device) (all []string) {
	for _, addr := range d.KnownAs {
		all = append(all, addr.String())
	}
	return all
}

func (k *Keeper) find(word string, cfg *conf.Config, seen []status.Device, leases Leases) (Device, error) {
	key, mark := spelling.KeyOf(word), canonical(word)
	var found []Device
	add := func(d Device) {
		if !slices.ContainsFunc(found, func(other Device) bool { return other.ID == d.ID }) {
			found = append(found, d)
		}
	}
	// A name in the config comes before one that a device has picked for itself.
	for i := range cfg.Devices {
		if d := &cfg.Devices[i]; d.Name == word {
			return configured(d, seen), nil
		} else if spelling.KeyOf(d.Name) == key {
			add(configured(d, seen))
		}
	}
	for i, named := 0, len(found) > 0; i < len(seen) && !named; i++ {
		d := &seen[i]
		if spelling.KeyOf(d.Name) != key && (mark == "" || d.MAC != mark && !slices.Contains(addressesOf(d), mark)) {
			continue
		}
		if d.Self {
			return Device{}, errors.New("that is the gateway itself, which the whole house may need")
		}
		add(known(d.ID, d.Name, cfg, seen))
	}
	if len(found) == 0 {
		found = k.asleep(key, mark, cfg, leases)
	}
	return theOne(word, found, cfg, seen)
}

// asleep finds a device that has sent nothing since the start.
func (k *Keeper) asleep(key spelling.Key, mark string, cfg *conf.Config, leases Leases) (found []Device) {
	for _, c := range k.commands {
		if spelling.KeyOf(c.Name) == key || slices.Contains(c.Marks, mark) {
			found = append(found, c.Device)
		}
	}
	if len(found) > 0 {
		return found
	}
	if mark != "" {
		return []Device{byMark(mark, mark, cfg)}
	}
	for _, mark := range leases[key] {
		if _, notAddress := netip.ParseAddr(mark); notAddress != nil {
			found = append(found, byMark(mark, string(key), cfg))
		}
	}
	return found
}

func byMark(mark, name string, cfg *conf.Config) Device {
	addr, _ := netip.ParseAddr(mark) // a MAC lies in no prefix
	for i := range cfg.Devices {
		if d := &cfg.Devices[i]; classify.Within(d.Addresses, addr) || slices.ContainsFunc(d.MACs, func(mac net.HardwareAddr) bool { return mac.String() == mark }) {
			return configured(d, nil)
		}
	}
	return Device{ID: status.DeviceID(mark), Name: name, Marks: []string{mark}}
}

func known(id status.DeviceID, name string, cfg *conf.Config, seen []status.Device) Device {
	if at := slices.IndexFunc(cfg.Devices, func(d conf.Device) bool { return d.Name == string(id) }); at >= 0 {
		return configured(&cfg.Devices[at], seen)
	}
	return Device{ID: id, Name: name, Marks: []string{string(id)}}
}

func configured(d *conf.Device, seen []status.Device) Device {
	var marks []string
	if at := slices.IndexFunc(seen, func(s status.Device) bool { return string(s.ID) == d.Name }); at >= 0 && seen[at].OwnMAC {
		marks = append(marks, seen[at].MAC)
	}
	for _, mac := range d.MACs {
		marks = append(marks, mac.String())
	}
	for _, prefix := range d.Addresses {
		if prefix.IsSingleIP() { // a wider one may take in other devices
			marks = append(marks, prefix.Addr().String())
		}
	}
	return Device{ID: status.DeviceID(d.Name), Name: d.Name, Marks: marks[:min(len(marks), maxMarks)]}
}

func theOne(word string, found []Device, cfg *conf.Config, seen []status.Device) (Device, error) {
	var names []string
	if len(found) == 1 {
		return found[0], nil
	} else if len(found) > 1 {
		for _, d := range found {
			names = append(names, string(d.ID))
		}
		return Device{}, fmt.Errorf("%q could be several devices; name one of %s", word, strings.Join(names[:min(len(names), listedNames)], ", "))
	}
	for i := range cfg.Devices {
		names = append(names, cfg.Devices[i].Name)
	}
	for i := range seen {
		if !seen[i].Configured && !seen[i].Self {
			names = append(names, seen[i].Name)
		}
	}
	return Device{}, fmt.Errorf("no device is called %q; give an address, a MAC or one of these names: %q", word, names[:min(len(names), listedNames)])
}
