package track

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"
	"unsafe"

	"pgregory.net/rapid"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const start = shaper.Instant(time.Hour)

func TestAPacketTouchesTwoLinesOfTheCache(t *testing.T) {
	const line = 64
	if head, half := unsafe.Offsetof(Conn{}.Half), unsafe.Sizeof(Half{}); head > line || half > line {
		t.Errorf("the head has %d bytes, and a half %d", head, half)
	}
}

func TestAFloodTakesNeitherAProvenConnectionsRecordNorAWaitingPackets(t *testing.T) {
	conns, random, now := NewConns(), rand.New(rand.NewPCG(1, 1)), start
	notes := NewNotes[int](4, 0)
	enter := func(hash classify.Hash) *Conn {
		c := conns.Enter(hash, &classify.Key{}, now)
		c.Arrived(Download, &classify.Body{}, nil, now)
		return c
	}
	enter(1).Leave()
	now = now.Add(time.Second)
	proven, waiting, brief := enter(1), enter(2), enter(3)
	*notes.Open(brief, now) = 7
	proven.Leave()
	brief.Leave()
	flood := func(d time.Duration) {
		for end := now.Add(d); now < end; now = now.Add(5 * time.Microsecond) {
			hash := classify.Hash(random.Uint64())
			if c := enter(hash); conns.Find(hash) != c {
				t.Fatal("a new connection cannot be found")
			} else {
				c.Leave()
			}
		}
	}
	if flood(time.Second); conns.Find(1) != proven || conns.Find(2) != waiting || conns.Find(3) != nil || notes.Of(brief) != nil {
		t.Errorf("the table has %p, %p and %p", conns.Find(1), conns.Find(2), conns.Find(3))
	}
	if flood(keptFor); conns.Find(1) != nil || conns.Find(2) != waiting {
		t.Errorf("later it has %p and %p", conns.Find(1), conns.Find(2))
	}
	for c := range conns.All() {
		if conns.Find(c.Hash) != c {
			t.Fatal("a connection has left its chain")
		}
	}
}

func TestANoteGivesWayOnlyOnceItsConnectionIsQuiet(t *testing.T) {
	conns, notes := NewConns(), NewNotes[int](2, time.Second)
	waiting, quiet, third := conns.Enter(1, &classify.Key{}, start), conns.Enter(2, &classify.Key{}, start), conns.Enter(3, &classify.Key{}, start)
	*notes.Open(waiting, start), *notes.Open(quiet, start) = 1, 2
	if quiet.Leave(); notes.Open(third, start) != nil {
		t.Error("one gave way at once")
	}
	if fresh := notes.Open(third, start.Add(time.Second)); fresh == nil || *fresh != 0 || notes.Of(quiet) != nil || *notes.Of(waiting) != 1 {
		t.Error("the quiet one did not give way to a fresh one")
	}
}

func TestDevicesLoseNoCountAndListEachAddressOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ds, total, grouped := NewDevices(), shaper.Bytes(0), 0
		identify := func(h *Host) Identity {
			switch {
			case int(h.Addr.As4()[3]) < grouped:
				return Identity{ID: 1}
			case h.HasMAC():
				return Identity{ID: 100 + classify.Hash(h.MAC[0])}
			}
			return Identity{ID: 200 + classify.Hash(h.Addr.As4()[3])}
		}
		conns := make([]Conn, 6)
		for range 50 {
			n := rapid.IntRange(0, len(conns)-1).Draw(t, "address")
			c := &conns[n]
			switch rapid.IntRange(0, 3).Draw(t, "step") {
			case 0:
				grouped = rapid.IntRange(0, len(conns)).Draw(t, "grouped")
				ds.Reidentify(identify)
			case 1: // each machine has two addresses, and its MAC is not always known
				c.Details = &Details{Host: Host{Addr: netip.AddrFrom4([4]byte{10, 0, 0, byte(n)})}}
				c.Host.MAC[0] = rapid.SampledFrom([]byte{0, byte(1 + n/2)}).Draw(t, "MAC")
				c.Device = ds.Enter(identify(&c.Host), &c.Host)
			}
			if c.Details != nil {
				ds.Of(c).Total[Upload].Sent(100, 0)
				total += 100
			}
			var sum shaper.Bytes
			var addresses []netip.Addr
			for _, d := range ds.All() {
				sum += d.Sent()
				for _, h := range d.Hosts {
					addresses = append(addresses, h.Addr)
				}
			}
			slices.SortFunc(addresses, netip.Addr.Compare)
			if sum != total || len(slices.Compact(slices.Clone(addresses))) != len(addresses) {
				t.Fatalf("%d of %d bytes are counted, at %v", sum, total, addresses)
			}
		}
	})
}

func TestTheNextHolderOfALeaseIsAnotherDevice(t *testing.T) {
	ds, addr := NewDevices(), netip.MustParseAddr("10.0.0.1")
	ds.Enter(Identity{ID: 1}, &Host{Addr: addr, MAC: [6]byte{1}}).Total[Download].Sent(100, 0)
	if next := ds.Enter(Identity{ID: 2}, &Host{Addr: addr, MAC: [6]byte{2}}); next.Sent() != 0 || len(ds.All()) != 2 {
		t.Errorf("it has sent %d bytes, and there are %d devices", next.Sent(), len(ds.All()))
	}
}

func TestDevicesAndTheirAddressesAreBounded(t *testing.T) {
	ds := NewDevices()
	var busy *Device
	for n := range 3 * maxDevices {
		busy = ds.Enter(Identity{ID: 1}, &Host{Addr: netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)})})
		busy.Total[Download].Sent(100, 0)
		ds.Enter(Identity{ID: classify.Hash(2 + n)}, &Host{Addr: netip.AddrFrom4([4]byte{10, 2, byte(n >> 8), byte(n)})})
	}
	if len(ds.list) != maxDevices || len(ds.byID) != maxDevices || len(ds.byAddress) != maxDevices-1+maxAddresses || busy.Total[Download].Packets != 3*maxDevices {
		t.Errorf("%d devices with %d addresses; the busy one is %+v", len(ds.list), len(ds.byAddress), busy)
	}
}

func TestTablesGrowOnlyForConnectionsThatAreOpenTogether(t *testing.T) {
	for name, c := range map[string]struct {
		every, trip time.Duration
		want        [2]int
	}{
		"a crowd":           {100 * time.Microsecond, time.Millisecond, [2]int{MaxConns, MaxConns}},
		"one after another": {10 * time.Millisecond, time.Millisecond, [2]int{usualConns, usualNotes}},
		"a flood":           {100 * time.Microsecond, 0, [2]int{usualConns, usualConns}},
	} {
		conns, notes, now := NewConns(), NewNotes[int](MaxConns, 5*time.Second), start
		for hash := range classify.Hash(MaxConns) {
			now = now.Add(c.every)
			conn := conns.Enter(1+hash, &classify.Key{}, now)
			conn.WAN.Least = c.trip
			notes.Open(conn, now)
			conn.Leave()
		}
		var got [2]int
		for range conns.All() {
			got[0]++
		}
		for range notes.All() {
			got[1]++
		}
		if got != c.want {
			t.Errorf("%s leaves %v records and notes", name, got)
		}
	}
}
