package sched

import (
	"math"
	"slices"
)

// ranked is a binary heap with the least rank first. Unlike container/heap it makes no indirect calls, as it is on every limited packet's way.
type ranked[T comparable] []rankedItem[T]

type rankedItem[T comparable] struct {
	rank int64
	item T
}

func (h *ranked[T]) push(item T, rank int64) {
	*h = append(*h, rankedItem[T]{})
	h.raise(len(*h)-1, item, rank)
}

// raise fills a place with an item, which then moves up as far as its rank takes it.
func (h *ranked[T]) raise(at int, item T, rank int64) {
	items := *h
	for at > 0 && items[(at-1)/2].rank > rank {
		items[at] = items[(at-1)/2]
		at = (at - 1) / 2
	}
	items[at] = rankedItem[T]{rank, item}
}

// lift puts an item that is in the heap first, whatever its rank.
func (h *ranked[T]) lift(item T) {
	h.raise(slices.IndexFunc(*h, func(r rankedItem[T]) bool { return r.item == item }), item, math.MinInt64)
}

// move gives an item another rank.
func (h *ranked[T]) move(item T, rank int64) {
	h.lift(item)
	h.replaceFirst(item, rank)
}

func (h *ranked[T]) remove(item T) {
	h.lift(item)
	h.pop()
}

func (h *ranked[T]) pop() rankedItem[T] {
	items := *h
	first, last := items[0], items[len(items)-1]
	*h = items[:len(items)-1]
	if len(items) > 1 {
		h.replaceFirst(last.item, last.rank)
	}
	return first
}

func (h *ranked[T]) replaceFirst(item T, rank int64) {
	items, at := *h, 0
	for child := 1; child < len(items); child = 2*at + 1 {
		if child+1 < len(items) {
			child += int(uint64(items[child+1].rank-items[child].rank) >> 63) // a branch could not be foreseen
		}
		if items[child].rank >= rank {
			break
		}
		items[at], at = items[child], child
	}
	items[at] = rankedItem[T]{rank, item}
}
