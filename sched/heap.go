package sched

// ranked is a binary heap with the least rank first. Unlike container/heap it makes no indirect calls, as it is on every limited packet's way.
type ranked[T any] []rankedItem[T]

type rankedItem[T any] struct {
	rank int64
	item T
}

func (h *ranked[T]) push(item T, rank int64) {
	*h = append(*h, rankedItem[T]{})
	items, at := *h, len(*h)-1
	for at > 0 && items[(at-1)/2].rank > rank {
		items[at] = items[(at-1)/2]
		at = (at - 1) / 2
	}
	items[at] = rankedItem[T]{rank, item}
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
