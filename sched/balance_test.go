package sched

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// audit counts everything afresh and compares it with the running totals.
func audit(t *rapid.T, s *Scheduler, bounded bool, now shaper.Instant) {
	buffers, queues, parked := map[*buffer]buffer{}, map[*limiter]int{}, map[*limiter]int{}
	all := 0
	for _, tin := range s.tins {
		var bytes shaper.Bytes
		var packets, bulks, youngs, watched, filed int
		loads := map[*load]load{}
		for f := range tin.table.all() {
			own := shaper.Bytes(0)
			for p := f.head; p != nil; p = p.next {
				own, packets = own+p.Wire, packets+1
				sum := buffers[s.bufferOf(f)]
				sum.count(p, 1)
				buffers[s.bufferOf(f)] = sum
			}
			queues[f.limiter] += one(f.head != nil)
			parked[f.limiter] += one(f.parked)
			if bytes += own; own != f.bytes || own > 0 && f.turn.place == idle || tin.ramp.weightOf(f) > 1+1e-6 {
				t.Fatalf("flow holds %d bytes with weight %f: %+v", own, tin.ramp.weightOf(f), f)
			}
			bulks, youngs, watched, filed = bulks+one(f.turn.place == bulk), youngs+one(f.weight.young), watched+one(f.activity.watched), filed+one(f.member.filed)
			for _, h := range f.tenancy.loads {
				sum := loads[h]
				sum.full, sum.young, sum.base = sum.full+one(!f.weight.young), sum.young+one(f.weight.young), sum.base+f.weight.base
				loads[h] = sum
			}
		}
		for _, table := range tin.hosts.ends {
			for i := range table.loads {
				if h := &table.loads[i]; h.full != loads[h].full || h.young != loads[h].young || math.Abs(h.base-loads[h].base) > 1e-6 {
					t.Fatalf("host has %+v, its flows %+v", *h, loads[h])
				}
			}
		}
		for _, queue := range tin.classes.queues {
			filed -= len(queue)
		}
		if all += packets; packets != tin.packets || bytes != tin.bytes || bulks != tin.hosts.flows || youngs != tin.ramp.young || watched != len(tin.watched) || filed != 0 {
			t.Fatalf("tin %s does not balance", tin.Name)
		}
	}
	balances := func(b *buffer) {
		sum := buffers[b]
		// A flow that changes its buffer takes its packets along, and those are shed only as more come.
		if sum.limit = b.limit; sum != *b || bounded && b.memory > b.limit {
			t.Fatalf("a buffer has %+v, its packets %+v", *b, sum)
		}
	}
	balances(&s.shared)
	waiting := 0
	for _, l := range s.limiters.all {
		if l == nil {
			continue
		}
		balances(&l.buffer)
		if waiting += one(l.parked > 0); l.queues != queues[l] || l.parked != parked[l] {
			t.Fatalf("a limiter has %d queues and %d parked; its flows %d and %d", l.queues, l.parked, queues[l], parked[l])
		}
	}
	for _, w := range s.limiters.waiting {
		if due := w.item.clock.Next(); w.rank != int64(due) && due > now {
			t.Fatalf("a limiter that is due at %d waits for %d", due, w.rank)
		}
	}
	if all != s.queued || waiting != len(s.limiters.waiting) {
		t.Fatalf("%d packets and %d limiters wait; the scheduler has %d and %d", all, waiting, s.queued, len(s.limiters.waiting))
	}
}

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}

func TestEverythingBalancesAndNoFlowIsReordered(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cfg := config(rapid.SampledFrom([]Kind{Confucius, Classes, FQ, FIFO}).Draw(t, "kind"))
		cfg.Isolation = rapid.SampledFrom([]Isolation{FlowBlind, SrcHost, DstHost, Hosts, Flows, DualSrcHost, DualDstHost, TripleIsolate}).Draw(t, "isolation")
		cfg.DiffServ = rapid.SampledFrom([]classify.DiffServ{classify.BestEffort, classify.DiffServ3, classify.DiffServ8}).Draw(t, "diffserv")
		cfg.Guard, cfg.Ingress = rapid.SampledFrom([]time.Duration{0, 5 * ms, 50 * ms}).Draw(t, "guard"), rapid.Bool().Draw(t, "ingress")
		cfg.Reserve = rapid.SampledFrom([]Fraction{0, 0.5, 0.9}).Draw(t, "reserve")
		cfg.MemoryLimit = shaper.Bytes(rapid.IntRange(128<<10, 2<<20).Draw(t, "memory"))
		flows := rapid.SampledFrom([]int{3, 60, 5000}).Draw(t, "flows")
		limits := rapid.Bool().Draw(t, "limits")
		random, hasher := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)), classify.NewHasher(1)

		var pool Pool
		var in, out uint64
		latest := make([]uint64, flows)
		var limitOf [8]shaper.Rate // by device
		shift := 0                 // of the tins
		relabel := func(p *Packet) {
			p.Tin, p.Limit = uint8((int(p.Owner)+shift)%len(cfg.DiffServ.Tins().List)), limitOf[p.Device]
		}
		leave := func(p *Packet, _ Cause) {
			out++
			pool.Put(p)
		}
		s, now := New(cfg, leave), shaper.Instant(time.Hour)
		send := func(p *Packet) {
			// A flow that had to share a queue and then gets its own can overtake itself, as in CAKE.
			if number := binary.BigEndian.Uint64(p.Data[12:]); number < latest[p.Owner] && flows < queuesPerTin {
				t.Fatalf("packet %d left after %d", number, latest[p.Owner])
			} else {
				latest[p.Owner] = number
			}
			leave(p, 0)
		}
		for range 20 {
			s.SetRate(shaper.Rate(random.IntN(4))*5*shaper.Mbit, now)
			if limits {
				limitOf[random.IntN(len(limitOf))], shift = shaper.Rate(random.IntN(4))*shaper.Mbit, shift+random.IntN(5)/4
				s.Relabel(now, relabel)
			}
			eagerness, active := random.Float64(), 1+random.IntN(flows)
			for range random.IntN(1000) {
				now = now.Add(time.Duration(random.IntN(2000)) * time.Microsecond)
				if random.Float64() < eagerness {
					i := random.IntN(active)
					p := pool.Get(blank[:40+random.IntN(1460)])
					in++
					binary.BigEndian.PutUint64(p.Data[12:], in) // where marking does not write
					p.Wire, p.Owner, p.Tin, p.Promised = shaper.Bytes(len(p.Data)), uint16(i), uint8(i%len(s.tins)), shaper.Instant(one(i%7 == 1))
					p.Flow, p.Src, p.Dst = hasher.Flow(&classify.Key{SrcPort: uint16(i)}), classify.Hash(1+i%1500), classify.Hash(1+i%3)
					if len(p.Data) > udpHeaders+8 && i%2 == 0 {
						p.Info.Protocol, p.Info.Payload = classify.UDP, udpHeaders
						copy(p.Data[udpHeaders:], rtp)
					}
					p.Device, p.Info.TOS = p.Dst, []uint8{0, 0, 1, 2, 45 << 2}[i%5]
					if s.mask.flow != 0 && random.IntN(50) == 0 {
						p.Dst += 3 // a lookup behind NAT has come back
					}
					relabel(p)
					s.Enqueue(p, now)
				} else if p := s.Dequeue(now); p != nil {
					send(p)
				} else if s.Len() > 0 && !limits || s.Due() <= now {
					t.Fatal("packets are queued, but none leaves")
				}
			}
			if audit(t, s, !limits, now); in != out+uint64(s.Len()) {
				t.Fatalf("%d in, %d out, %d queued", in, out, s.Len())
			}
		}
		s.Drain(now, send)
		if audit(t, s, !limits, now); in != out {
			t.Fatalf("%d in, %d out", in, out)
		}
	})
}
