package engine

import (
	"reflect"

	"confucius-gw/conf"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Apply changes the config and keeps every packet, in order. Flows keep their age unless the queues have to be rebuilt.
func (p *Pipeline) Apply(cfg conf.Config, now shaper.Instant) {
	next := p.Direction.Of(&cfg)
	rate := next.Speed.Rate
	if next.Speed.Mode == conf.Auto {
		rate = next.MaxRate
		if p.main != nil && p.settings.Speed.Mode == conf.Auto {
			rate = p.Rate() // the search goes on from where it is
		}
	}
	rebuild := p.main == nil || next.Queue != p.settings.Queue || !reflect.DeepEqual(cfg.Devices, p.cfg.Devices)
	relabel := rebuild || next.NAT != p.settings.NAT || !reflect.DeepEqual(cfg.Rules, p.cfg.Rules) || !reflect.DeepEqual(cfg.Zhuge, p.cfg.Zhuge)
	// A flow's next packets may go to another queue, so those that wait must go there first.
	var waiting []*sched.Packet
	if relabel && p.main != nil {
		p.Drain(now, func(packet *sched.Packet) { waiting = append(waiting, packet) })
	} else if p.gate != nil {
		waiting = p.gate.Flush(now)
	}

	p.cfg = cfg
	p.settings = p.Direction.Of(&p.cfg)
	if p.watcher != nil {
		p.watcher.Configure(&cfg)
	} else if p.gate != nil {
		p.gate.Configure(&cfg)
	}
	if relabel {
		p.flows.generation++
	}
	if rebuild {
		p.buildStages(now)
	}
	p.SetRate(rate, now)
	p.enqueue(waiting, now)
}

// capMemory bounds the queue of each capped device, unless the config sets a limit.
const capMemory = 1 << 20

func (p *Pipeline) buildStages(now shaper.Instant) {
	queue := p.settings.Queue
	p.tins, p.main, p.caps = queue.DiffServ.Tins(), newStage(queue, p.discard), make([]*stage, len(p.cfg.Devices))
	for i := range p.cfg.Devices {
		limit := p.capOf(&p.cfg.Devices[i])
		if limit == shaper.Unlimited {
			continue
		}
		own := queue
		own.Ingress = false // a cap is on what the device gets
		if own.MemoryLimit == 0 {
			own.MemoryLimit = min(max(capMemory, 2*limit.BytesIn(own.RTT)), 16*capMemory)
		}
		p.caps[i] = newStage(own, p.discard)
		p.caps[i].setRate(limit, now)
	}
}

func (p *Pipeline) capOf(d *conf.Device) shaper.Rate {
	if p.Direction == Download {
		return d.Download
	}
	return d.Upload
}

// SetRate changes the line's rate.
func (p *Pipeline) SetRate(rate shaper.Rate, now shaper.Instant) {
	p.main.setRate(rate, now)
	p.batch.setRate(rate, p.settings.Queue.RTT)
	if p.watcher != nil {
		p.watcher.SetRate(rate, now)
	}
}

// Rate returns the line's rate.
func (p *Pipeline) Rate() shaper.Rate { return p.main.clock.Rate() }
