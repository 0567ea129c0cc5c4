package sched

import (
	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// host is the load that one host's bulk flows put on a tin. Sparse flows are left out,
// or a host's pings would cost it bandwidth.
type host struct {
	slot  int
	full  int     // flows of weight 1
	young int     // the others
	base  float64 // the sum of those flows' bases
}

type hostTable struct {
	table classify.Table
	hosts []host
}

func newHostTable() hostTable {
	h := hostTable{table: classify.NewTable(queuesPerTin), hosts: make([]host, queuesPerTin)}
	for i := range h.hosts {
		h.hosts[i].slot = i
	}
	return h
}

// acquire returns a host's entry. Hosts that find their set full share one.
func (h *hostTable) acquire(id classify.Hash) *host {
	slot, ok := h.table.Find(id)
	if !ok {
		if slot, ok = h.table.Claim(id, 0); !ok {
			slot = h.table.Set(id)
		}
	}
	h.table.Hold(slot, shaper.Never)
	return &h.hosts[slot]
}

// count makes f a bulk flow.
func (t *tin) count(f *flow) {
	f.place = bulk
	t.bulk++
	for end, id := range f.hostIDs {
		if id != 0 {
			f.hosts[end] = t.hosts[end].acquire(id)
		}
	}
	f.weigh(1)
}

// uncount undoes count. It goes by the entries that f holds, so the sums always balance.
func (t *tin) uncount(f *flow) {
	t.bulk--
	f.weigh(-1)
	for end, h := range f.hosts {
		if h != nil && h.full+h.young == 0 {
			t.hosts[end].table.Hold(h.slot, 0)
		}
	}
	f.hosts = [2]*host{}
}

// weigh adds f's weight to its hosts, or with sign -1 takes it away.
func (f *flow) weigh(sign int) {
	for _, h := range f.hosts {
		switch {
		case h == nil:
		case f.age != young:
			h.full += sign
		default:
			h.base += float64(sign) * f.base
			if h.young += sign; h.young == 0 {
				h.base = 0 // sheds rounding errors
			}
		}
	}
}

// setAge changes f's weight, and its hosts' loads with it.
func (f *flow) setAge(a age, base float64) {
	f.weigh(-1)
	f.age, f.base = a, base
	f.weigh(1)
}

// share returns the part of a quantum that f earns in a round: its weight over the sum of its
// host's weights. With two hosts the busier one counts, as in CAKE.
func (t *tin) share(f *flow) float32 {
	weight := t.ramp.weight(f)
	load := 0.0
	for end, id := range f.hostIDs {
		if id == 0 {
			continue
		}
		h, own := f.hosts[end], 0.0
		if h == nil {
			own = weight
			if slot, ok := t.hosts[end].table.Find(id); ok {
				h = &t.hosts[end].hosts[slot]
			}
		}
		if h != nil {
			own += float64(h.full) + h.base*t.ramp.scale
		}
		load = max(load, own)
	}
	if load > 0 {
		weight /= load
	}
	return max(float32(weight)*f.device, minShare)
}

// minShare bounds how often a flow is visited in vain: it earns a full packet within
// a hundred visits.
const minShare = 1.0 / (1 << 15)
