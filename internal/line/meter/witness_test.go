package meter

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"confucius-gw/internal/track"
)

func TestWhatCannotSeeTheQueueDoesNotOutvoteWhatCan(t *testing.T) {
	for name, blind := range map[string]func(*rig){
		"a clock of microseconds": func(r *rig) {
			r.talk(toServer(1), func() uint32 { return r.millis() * 1000 }, 1448, func() bool { return true })
		},
		"a second router in the home": func(r *rig) {
			r.routers("203.0.113.2:50000", expired4)
			r.nearHop = firstHop
		},
	} {
		r := newRig()
		r.download(toServer(0))
		blind(r)
		r.run(3 * time.Second)
		r.fill(Download, 100*ms)
		r.run(time.Second)
		r.run(time.Second)
		if at := slices.IndexFunc(r.history, func(both [2]Reading) bool { return both[Download].Delay < 95*ms }); at >= 0 {
			t.Errorf("beside %s, 100 ms of queue reads %+v", name, r.history[at][Download])
		}
	}
}

func TestServersOfLongAgoLeaveRoomForANewOne(t *testing.T) {
	r := newRig()
	for server := range maxServers {
		r.after(time.Duration(5*server)*ms, func() { r.handshake(toServer(server)) })
	}
	r.run(10 * time.Second)
	fresh := toServer(0)
	fresh.Dst = netip.MustParseAddrPort("192.0.2.1:443")
	r.every(100*ms, func() { r.handshake(fresh) })
	if r.run(2 * time.Second); !r.latest[Download].Known {
		t.Error("it gives no samples")
	}
}

func TestAFullUploadQueueIsNotTakenForALongerRoute(t *testing.T) {
	r, spacing := newRig(), uint32(2)
	r.every(20*ms, func() { r.handshake(toServer(0)) })
	r.every(ms, func() {
		if r.see(Upload, toServer(9).Sized(1500)); r.millis()%spacing == 0 {
			r.see(Download, toServer(9).Reverse().Sized(1500))
		}
	})
	r.run(2 * time.Second)
	r.queue[Upload] = 200 * ms              // and as it overflows it stays just so
	r.after(800*ms, func() { spacing = 3 }) // whatever the download carries
	if r.run(4 * time.Second); r.latest[Upload].Delay < 195*ms {
		t.Errorf("it reads %+v", r.latest[Upload])
	}
}

func TestASampleIsNotGivenToTheConnectionThatTookItsRecord(t *testing.T) {
	r := newRig()
	r.handshake(toServer(0))
	r.after(trip+ms, func() { // within the same tick
		flood := toServer(1).Reverse().Sized(28)
		r.now++ // so that the handshake is the oldest
		for port := range 2 * track.MaxConns {
			flood[20], flood[21] = byte(port>>8), byte(port)
			r.see(Download, flood)
		}
		r.now--
	})
	if r.run(Tick); len(r.panel.servers) > 0 {
		t.Errorf("it has a round trip of %v", r.panel.servers)
	}
}
