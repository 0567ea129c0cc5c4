package track

// slabPiece of Conns is large enough for Go to give it whole pages, so each starts on a line of the cache.
const slabPiece = 256

// slab is an array that takes memory only as it is used, a piece at a time. Its items never move.
// Go clears all of an array that has pointers, so one for the worst case would all be resident from the start.
type slab[T any] []*[slabPiece]T

func newSlab[T any](size int) slab[T] { return make(slab[T], (size+slabPiece-1)/slabPiece) }

// at returns an item that has been opened before.
func (s slab[T]) at(i uint) *T { return &s[i/slabPiece][i%slabPiece] }

// open returns any item.
func (s slab[T]) open(i uint) *T {
	if s[i/slabPiece] == nil {
		s[i/slabPiece] = new([slabPiece]T)
	}
	return s.at(i)
}
