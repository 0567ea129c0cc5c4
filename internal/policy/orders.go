package policy

import (
	"cmp"

	"confucius-gw/internal/spelling"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// boost is how many times the heaviest other device's weight a boosted one has. Against eight it gets two thirds.
const boost = 16

// Household is what changes while the config stays.
type Household struct {
	Leases map[spelling.Key][]string // the addresses and MACs that have each name
	Orders []Order                   // in force now
}

// Order changes what some devices get. Of two that change the same thing, the first counts.
type Order struct {
	Key     string   // tells it from others
	Devices []string // names, addresses or MACs
	Alone   bool     // it sets all later orders aside

	Pause, Boost bool
	Weight       float64         // 0 leaves it alone
	Caps         [2]*shaper.Rate // in place of the device's own
	Limit        shaper.Rate     // beside them
}

// TermsOf says what a device gets now. The gateway itself takes no orders, as the whole house may need it.
func (p *Policy) TermsOf(d *track.Device) track.Terms {
	terms := d.Own()
	var sum Order
	for i := range p.orders {
		o := &p.orders[i]
		if sum.Alone || !covers(p.ordered[i], d) || d.Self {
			continue
		}
		sum = Order{
			Key: cmp.Or(sum.Key, o.Key), Alone: o.Alone, Pause: sum.Pause || o.Pause, Boost: sum.Boost || o.Boost, Weight: cmp.Or(sum.Weight, o.Weight),
			Caps: [2]*shaper.Rate{cmp.Or(sum.Caps[0], o.Caps[0]), cmp.Or(sum.Caps[1], o.Caps[1])}, Limit: cmp.Or(sum.Limit, o.Limit),
		}
	}
	terms.Order, terms.Paused, terms.Boosted, terms.Weight = sum.Key, sum.Pause, sum.Boost, cmp.Or(sum.Weight, terms.Weight)
	for way, limit := range sum.Caps {
		if limit != nil {
			terms.Limits[way] = *limit
		}
		terms.Limits[way] = shaper.Slower(terms.Limits[way], sum.Limit)
	}
	if sum.Boost {
		terms.Weight, terms.Limits = boost*p.heaviest, [2]shaper.Rate{}
	}
	return terms
}
