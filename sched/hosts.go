package sched

import (
	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// minShare bounds how often a flow is visited in vain: it earns a full packet within a hundred visits.
const minShare = 1.0 / (1 << 15)

// load is the sum of the weights of one host's bulk flows. Sparse flows are left out,
// or a host's pings would cost it bandwidth.
type load struct {
	slot  int
	full  int     // flows of weight 1
	young int     // the others
	base  float64 // the sum of those flows' bases
}

// add counts a weight in, or with sign -1 out.
func (l *load) add(w weight, sign int) {
	if !w.young {
		l.full += sign
		return
	}
	l.young += sign
	l.base += float64(sign) * w.base
	if l.young == 0 {
		l.base = 0 // sheds rounding errors
	}
}

// tenancy is a flow's entry with its two hosts.
type tenancy struct {
	ids    [2]classify.Hash // 0 for an end that the isolation mode leaves out
	loads  [2]*load         // while it is counted
	factor float32          // its device's weight
}

// reweigh changes f's weight, and its hosts' loads with it.
func (f *flow) reweigh(w weight) {
	for _, l := range &f.tenancy.loads {
		if l != nil {
			l.add(f.weight, -1)
			l.add(w, 1)
		}
	}
	f.weight = w
}

// hosts is CAKE's host fairness: a host's flows divide one share among them, here by their weights.
type hosts struct {
	ends  [2]hostTable
	ramp  *ramp // only read
	flows int   // that are counted
}

type hostTable struct {
	slots classify.Table
	loads []load
}

func newHosts(m *mask, r *ramp) hosts {
	h := hosts{ramp: r}
	for end, used := range m.fair {
		if used != 0 {
			h.ends[end] = hostTable{slots: classify.NewTable(queuesPerTin), loads: make([]load, queuesPerTin)}
		}
	}
	return h
}

// acquire returns a host's load. Hosts that find their set full share one.
func (t *hostTable) acquire(id classify.Hash) *load {
	slot, ok := t.slots.Find(id)
	if !ok {
		slot, ok = t.slots.Claim(id, 0)
	}
	if !ok {
		slot = t.slots.Set(id)
	}
	t.slots.Hold(slot, shaper.Never)
	t.loads[slot].slot = slot
	return &t.loads[slot]
}

// count adds f to its hosts' loads.
func (h *hosts) count(f *flow) {
	h.flows++
	for end, id := range &f.tenancy.ids {
		if id != 0 {
			f.tenancy.loads[end] = h.ends[end].acquire(id)
			f.tenancy.loads[end].add(f.weight, 1)
		}
	}
}

// uncount undoes count. It goes by the loads that f holds, so the sums always balance.
func (h *hosts) uncount(f *flow) {
	h.flows--
	for end, l := range &f.tenancy.loads {
		if l == nil {
			continue
		}
		l.add(f.weight, -1)
		if l.full+l.young == 0 {
			h.ends[end].slots.Hold(l.slot, 0)
		}
	}
	f.tenancy.loads = [2]*load{}
}

// rehouse gives f its hosts. They change when a lookup behind NAT comes back.
func (h *hosts) rehouse(f *flow, from, to classify.Hash, counted bool) {
	f.tenancy.ids[src], f.tenancy.ids[dst] = from, to
	if counted {
		h.uncount(f)
		h.count(f)
	}
}

// share returns the part of a quantum that f earns in a round: its weight over the sum of its
// host's weights. With two hosts the busier one counts, as in CAKE.
func (h *hosts) share(f *flow) float32 {
	weight := float32(h.ramp.weightOf(f))
	var busier float32
	for end, id := range &f.tenancy.ids {
		if id == 0 {
			continue
		}
		l, sum := f.tenancy.loads[end], float32(0)
		if l == nil {
			sum = weight
			if slot, ok := h.ends[end].slots.Find(id); ok {
				l = &h.ends[end].loads[slot]
			}
		}
		if l != nil {
			sum += l.sum(h.ramp.scale)
		}
		busier = atLeast(sum, busier)
	}
	if h.ramp.wholeLine {
		busier = atLeast(busier, 1)
	}
	weight *= f.tenancy.factor
	if busier > 0 {
		weight /= busier
	}
	return atLeast(weight, minShare)
}

func (l *load) sum(scale float64) float32 {
	if l.young == 0 {
		return float32(l.full)
	}
	return float32(float64(l.full) + l.base*scale)
}

// atLeast and atMost are on every packet's way. The built-in max and min mind NaN, which takes several times as long.
func atLeast(x, least float32) float32 {
	if x < least {
		return least
	}
	return x
}

func atMost(x, most float32) float32 {
	if x > most {
		return most
	}
	return x
}
