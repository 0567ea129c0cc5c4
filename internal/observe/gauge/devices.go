package gauge

import (
	"cmp"
	"slices"

	"confucius-gw/internal/observe/status"
)

// devices joins each host's two directions, busiest first. A host is the same in both if its name, or else an address, is.
func devices(s *status.Status) []status.Device {
	list := []status.Device{}
	for i, d := range s.Directions() {
		others := len(list) // those of the download
		for _, h := range d.Hosts {
			at := slices.IndexFunc(list[:others], func(other status.Device) bool {
				return h.Configured && other.Name == h.Name || slices.ContainsFunc(h.Addresses, func(a string) bool { return slices.Contains(other.Addresses, a) })
			})
			if at < 0 {
				at, list = len(list), append(list, status.Device{Name: h.Label(), Addresses: h.Addresses})
			}
			device := &list[at]
			usage := [2]*status.Usage{&device.Download, &device.Upload}[i]
			usage.NowBPS, usage.DelayMS = usage.NowBPS+h.NowBPS, max(usage.DelayMS, h.DelayMS)
			device.SentBytes += h.SentBytes
		}
	}
	slices.SortStableFunc(list, func(a, b status.Device) int {
		// Coarse steps keep rows from changing places every second.
		step := func(d status.Device) int64 { return min((d.Download.NowBPS+d.Upload.NowBPS)/int64(idleBelow), 1) }
		return cmp.Or(cmp.Compare(step(b), step(a)), cmp.Compare(b.SentBytes, a.SentBytes))
	})
	return list
}
