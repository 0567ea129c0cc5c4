package sched

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestAPauseHoldsOnlyItsDevicesTransfers(t *testing.T) {
	l := newLink(config(Confucius), 20*mbit)
	game := l.add(1, source{rate: 40_000, size: 100, onward: 5 * mbit, header: []byte{1}})[0]
	transfer, other := l.add(1, source{window: 20, onward: 5 * mbit})[0], l.add(1, source{window: 20, dst: 1})[0]
	l.run(3 * time.Second)
	l.Pause(8*transfer.dst, l.now.Add(time.Hour))
	l.run(time.Second)
	if transfer.sent != 0 || game.sent < 4500 || mbitsOf(time.Second, other) < 19 {
		t.Errorf("in a pause the transfer sends %d bytes, the game %d and another device %d", transfer.sent, game.sent, other.sent)
	}
	l.Pause(8*transfer.dst, l.now)
	l.run(time.Second)
	wantNear(t, "the transfer after it", mbitsOf(time.Second, transfer), 10, 0.05)
}

func TestAPauseDoesNotHoldACallThatIsAloneAndUnhelped(t *testing.T) {
	l := newLink(config(Confucius), 20*mbit)
	call := l.add(1, source{rate: 2 * mbit, size: 1000, onward: 5 * mbit, header: []byte{1}})[0]
	l.run(3 * time.Second)
	l.Pause(8*call.dst, l.now.Add(time.Hour))
	l.run(time.Second)
	wantNear(t, "the call", mbitsOf(time.Second, call), 2, 0.05)
	for i := range l.tins[0].records {
		l.tins[0].records[i].Half[0].Treatment.Helped = true
	}
	if l.run(time.Second); call.sent != 0 {
		t.Errorf("with Zhuge it sends %d bytes", call.sent)
	}
}

func TestRankedItemsCanMoveAndGo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h ranked[int]
		ranks := rapid.SliceOfN(rapid.Int64Range(0, 50), 2, 20).Draw(t, "ranks")
		for item, rank := range ranks {
			h.push(item, rank)
		}
		moved := rapid.IntRange(1, len(ranks)-1).Draw(t, "moved")
		ranks[moved] = rapid.Int64Range(0, 50).Draw(t, "to")
		h.move(moved, ranks[moved])
		h.remove(0)
		for _, want := range slices.Sorted(slices.Values(ranks[1:])) {
			if got := h.pop(); got.rank != want || ranks[got.item] != want {
				t.Fatalf("got %+v, want rank %d", got, want)
			}
		}
	})
}
