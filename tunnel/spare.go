package tunnel

import (
	"errors"
	"net/netip"
	"slices"

	"confucius-gw/shaper"
)

// Local is the far ends that do not cross the line.
type Local struct {
	Download, Upload []netip.Prefix // are left to the kernel in that direction
	Subnets          []netip.Prefix // of the WAN itself. Multicast from there does not use the line.
}

// Spare leaves local traffic to the kernel from now on. Any goroutine may call it.
func (d *Detour) Spare(local Local) error {
	d.rulesMu.Lock()
	defer d.rulesMu.Unlock()
	if slices.Equal(local.Download, d.local.Download) && slices.Equal(local.Upload, d.local.Upload) && slices.Equal(local.Subnets, d.local.Subnets) {
		return nil
	}
	d.local = local
	return d.table.setRules(d.rules())
}

// Withdraw stops diverting packets, and leaves the way back open for those already taken. Any goroutine may call it.
func (d *Detour) Withdraw() error { return d.setWithdrawn(true) }

// Resume undoes Withdraw.
func (d *Detour) Resume() error { return d.setWithdrawn(false) }

func (d *Detour) setWithdrawn(withdrawn bool) error {
	d.rulesMu.Lock()
	defer d.rulesMu.Unlock()
	d.withdrawn = withdrawn
	return d.table.setRules(d.rules())
}

// Passed counts what the WAN has carried besides what the program reads.
type Passed struct {
	SparedDownload, SparedUpload shaper.Bytes // multicast and local traffic, which is meant to go past
	BypassedUpload               shaper.Bytes // all that has gone past, on its way out
	ACKs                         uint64       // bare ones of TCP on their way out, diverted or not. Each shows that a device has heard something.
}

// Passed reads the kernel's counters. Any goroutine may call it.
func (d *Detour) Passed() (p Passed, err error) {
	var errs [4]error
	_, p.SparedDownload, errs[0] = d.table.count(spared(downloadSide))
	_, p.SparedUpload, errs[1] = d.table.count(spared(uploadSide))
	_, p.BypassedUpload, errs[2] = d.table.count(bypassed(uploadSide))
	p.ACKs, _, errs[3] = d.table.count(acks)
	return p, errors.Join(errs[:]...)
}

// Multicast counts what has come across the line, such as an ISP's television. Any goroutine may call it.
func (d *Detour) Multicast() (shaper.Bytes, error) {
	_, size, err := d.table.count(multicast)
	return size, err
}
