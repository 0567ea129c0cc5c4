package frame

import (
	"math/rand/v2"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

// bookPages is room for 8192 flows, each between addresses of its own.
const bookPages = 16384

// Book remembers the link headers of recent packets, for one that is written without its own, as Zhuge's reports are.
// A header names the next hop, so it never gives a packet one that belongs to other addresses.
type Book struct {
	hasher classify.Hasher
	pages  classify.Table
	links  []Link
	notes  shaper.Instant // a count, which puts the pages in order of use

	latest    *Link // of the last packet
	latestKey classify.Key

	families [2]family // IPv4 and IPv6
}

// family is the headers of one IP version.
type family struct {
	first   Link
	several bool
}

// NewBook makes an empty Book.
func NewBook() *Book {
	return &Book{hasher: classify.NewHasher(rand.Uint64()), pages: classify.NewTable(bookPages), links: make([]Link, bookPages)}
}

// keys hashes a packet's flow, as routes may go by ports, and then its addresses alone.
func (b *Book) keys(info *classify.Info) [2]classify.Hash {
	return [2]classify.Hash{b.hasher.Flow(&info.Key), b.hasher.Flow(&classify.Key{Src: info.Src, Dst: info.Dst})}
}

func (b *Book) familyOf(info *classify.Info) *family { return &b.families[info.Version/6] }

// Note remembers a packet's header.
func (b *Book) Note(packet []byte, link *Link) {
	var info classify.Info
	info.Parse(packet)
	if b.latest != nil && info.Key == b.latestKey && *link == *b.latest { // as most packets are, and its pages are the freshest already
		return
	}
	f := b.familyOf(&info)
	if f.first.size == 0 {
		f.first = *link
	}
	f.several = f.several || *link != f.first
	for _, key := range b.keys(&info) {
		b.notes++
		page, found := b.pages.Find(key)
		if !found {
			page, _ = b.pages.Claim(key, b.notes) // none is held beyond now
		}
		b.pages.Hold(page, b.notes)
		b.links[page], b.latest, b.latestKey = *link, &b.links[page], info.Key
	}
}

// Find returns the header last seen in a packet's flow, or else between its addresses, or else the only one that its IP version has had.
// It returns nil if the next hop cannot be told.
func (b *Book) Find(info *classify.Info) *Link {
	for _, key := range b.keys(info) {
		if page, found := b.pages.Find(key); found {
			return &b.links[page]
		}
	}
	if f := b.familyOf(info); f.first.size > 0 && !f.several {
		return &f.first
	}
	return nil
}
