package sched

import (
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// crowdedLink has every queue in use by 250 devices' transfers.
func crowdedLink() *link {
	cfg := config(Confucius)
	cfg.MemoryLimit = 64 << 20
	l := newLink(cfg, 20*shaper.Mbit)
	for device := range classify.Hash(250) {
		l.add(12, source{dst: 100 + device, window: 2, tcp: true})
	}
	l.run(time.Second)
	return l
}

func TestANewcomerToAFullTableWaitsBehindNoStranger(t *testing.T) {
	l := crowdedLink()
	game := l.add(1, source{dst: 9, size: 100, rate: 40 * shaper.Kbit})[0]
	besideItsOwn := l.add(1, source{dst: 100, size: 100, rate: 40 * shaper.Kbit})[0]
	chat := l.add(1, source{dst: 10, size: 100, rate: 4 * shaper.Kbit, tcp: true})[0]
	l.run(2 * time.Second)
	if round := l.rate.TimeFor(250 * mtu); game.worst > 10*ms || besideItsOwn.worst > 10*ms || chat.worst > round || min(game.sent, besideItsOwn.sent, chat.sent) == 0 {
		t.Errorf("games waited %v and %v, and a chat %v", game.worst, besideItsOwn.worst, chat.worst)
	}
}

func TestInACrowdAGameGoesFirstWhenItsPacketsComeInPairs(t *testing.T) {
	l := crowdedLink()
	game := l.add(1, source{dst: 9, size: 100, rate: 40 * shaper.Kbit, header: rtp})[0]
	for range 20 {
		game.next = game.next.Add(-20 * ms)
		if l.run(300 * ms); game.worst > 10*ms || game.sent == 0 {
			t.Fatalf("it waited %v", game.worst)
		}
	}
}

func TestADatagramGoesFirstWhenACrowdsHandshakesHaveSpentTheAllowance(t *testing.T) {
	l := crowdedLink()
	for device := range classify.Hash(250) {
		l.add(2, source{dst: 400 + device, size: 60, rate: 4 * shaper.Kbit, tcp: true})
	}
	queries := l.add(8, source{dst: 9, size: 100, rate: 8 * shaper.Kbit})
	l.run(time.Second)
	for _, q := range queries {
		if q.worst > 15*ms || q.sent == 0 {
			t.Errorf("one waited %v", q.worst)
		}
	}
}

func TestAGameDoesNotWaitForACrowdsRequests(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	game := l.bystander()
	for device := range classify.Hash(250) {
		l.add(2, source{dst: 100 + device, size: 300, rate: 8 * shaper.Kbit, tcp: true}) // all at once, as when pacing lets them go
	}
	if l.run(2 * time.Second); game.worst > 2*ms || game.sent == 0 {
		t.Errorf("it waited %v", game.worst)
	}
}

func TestADeviceWithNoQueueOfItsOwnStillGetsItsShare(t *testing.T) {
	l := crowdedLink()
	late := l.add(1, source{dst: 9, window: 2, tcp: true})
	l.run(2 * time.Second)
	l.run(4 * time.Second)
	wantNear(t, "its share", l.shareOf(late...), 1.0/251, 0.15)
}

func TestManyLightFlowsTakeLittleByCourtesy(t *testing.T) {
	l := newLink(config(Confucius), 5*shaper.Mbit)
	transfer := l.add(1, source{dst: 1, window: 10, tcp: true})
	l.add(100, source{dst: 2, size: 200, rate: 80 * shaper.Kbit})
	l.run(2 * time.Second)
	if l.run(3 * time.Second); l.shareOf(transfer...) < 0.4 {
		t.Errorf("another device's transfer has %.2f of the line", l.shareOf(transfer...))
	}
}
