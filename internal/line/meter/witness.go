package meter

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	maxServers   = 1024
	forgetServer = 10 * time.Minute

	sampleLife = 500 * time.Millisecond

	// A baseline may have a queue in it until its witness has known the line without one for this long.
	// The ISP's routers need not wait for that, or a slow server could keep them from ever outvoting it.
	apprenticeship = 500 * time.Millisecond

	// On a quiet line, a baseline moves this part of the way to each higher sample, and so follows a longer route.
	quietPull = 4
)

// source is who answers. Witnesses with the same one can be slow for the same reason.
type source struct {
	addr classify.Addr
	hop  bool // a router that was probed
}

// point is the bytes that a direction of the line had carried at some time.
type point struct {
	at    shaper.Instant
	bytes shaper.Bytes
}

// sample is one packet's delay over its witness's baseline.
type sample struct {
	delay     time.Duration
	arrival   point
	departure point // of the question, for a round trip

	download time.Duration // the part of a round trip's delay that is the download's
	split    bool          // that part is known
}

// witness is a series of delays with one baseline: a source's round trips, or one connection's timestamps.
type witness struct {
	source
	oneWay bool

	base     time.Duration
	senior   shaper.Instant // from when the baseline is trusted
	least    sample         // of the last tick that had any
	heard    shaper.Instant // the start of that tick
	seated   bool
	newcomer bool // it has been heard in one tick only, so it has nothing to compare with
}

// vote is what the witnesses say of one direction.
type vote struct {
	known   bool
	delay   time.Duration
	shared  bool
	carried point // as the deciding packet left the queue
	heard   heard
}

// heard says who had a word in a vote.
type heard struct {
	seconded bool // two sources or more
	servers  int  // no more than two are counted
}

// panel keeps the witnesses. A queue at our line delays every packet, and anything else only adds to some.
// So the least delay among the latest witnesses is the queue.
type panel struct {
	servers  map[source]*witness
	seats    []*witness // heard within sampleLife
	tick     shaper.Instant
	download time.Duration // by timestamps alone, at the last tick
}

func newPanel() panel { return panel{servers: map[source]*witness{}} }

func (p *panel) roundTrip(from source, question mark, answer *sighting) {
	w := p.servers[from]
	if w == nil {
		if len(p.servers) == maxServers {
			return
		}
		w = &witness{source: from}
		p.servers[from] = w
	}
	p.hear(w, answer.at.Sub(question.left), sample{arrival: point{answer.at, answer.all}, departure: point{question.left, question.sent}})
}

func (p *panel) hear(w *witness, took time.Duration, s sample) {
	first := w.senior == 0
	if first {
		w.base, w.senior, w.newcomer = took, s.arrival.at.Add(apprenticeship), true
	} else if w.heard != p.tick {
		w.newcomer = false
	}
	w.base = min(w.base, took)
	if s.delay = took - w.base; first || w.heard != p.tick || s.delay <= w.least.delay {
		w.least, w.heard = s, p.tick
	}
	if !w.seated {
		w.seated, p.seats = true, append(p.seats, w)
	}
}

func (p *panel) vote(now shaper.Instant) (votes [2]vote) {
	p.seats = slices.DeleteFunc(p.seats, func(w *witness) bool {
		w.seated = now.Sub(w.least.arrival.at) < sampleLife
		return !w.seated
	})
	slices.SortFunc(p.seats, func(a, b *witness) int { return cmp.Compare(b.least.arrival.at, a.least.arrival.at) })
	whole := func(w *witness) time.Duration { return w.least.delay }

	stamps, _ := p.decide(whole, func(w *witness) bool { return w.oneWay })
	var download time.Duration
	if stamps != nil {
		download = stamps.least.delay
	}
	for _, w := range p.seats {
		if w.heard == p.tick {
			w.least.download, w.least.split = max(download, p.download), stamps != nil
		}
	}
	p.download = download

	if w, h := p.decide(whole, func(*witness) bool { return true }); w != nil {
		votes[Download] = vote{known: true, delay: w.least.delay, shared: stamps == nil, carried: w.least.arrival, heard: h}
		if stamps != nil {
			votes[Download].delay = min(w.least.delay, download)
		}
	}
	upward := func(w *witness) time.Duration { return max(w.least.delay-w.least.download, 0) }
	if w, h := p.decide(upward, func(w *witness) bool { return !w.oneWay }); w != nil {
		left := w.least.departure
		votes[Upload] = vote{known: true, delay: upward(w), shared: !w.least.split, carried: point{left.at.Add(upward(w)), left.bytes}, heard: h}
	}
	return votes
}

// decide returns the witness whose word counts among the eligible.
// Seniors are asked back to the second source. A junior tends to understate, so with only those the median counts.
func (p *panel) decide(delay func(*witness) time.Duration, eligible func(*witness) bool) (decider *witness, h heard) {
	var first, firstServer *witness
	var juniors []*witness
	for _, w := range p.seats {
		switch {
		case !eligible(w) || w.newcomer:
			continue
		case w.least.arrival.at < w.senior:
			juniors = append(juniors, w)
			continue
		case w.hop:
		case firstServer == nil:
			firstServer, h.servers = w, 1
		case w.source != firstServer.source:
			h.servers = 2
		}
		if h.seconded && w.heard != p.tick {
			continue
		}
		first = cmp.Or(first, w)
		h.seconded = h.seconded || w.source != first.source
		if decider == nil || delay(w) < delay(decider) {
			decider = w
		}
	}
	if decider == nil && len(juniors) > 0 {
		slices.SortFunc(juniors, func(a, b *witness) int { return cmp.Compare(delay(a), delay(b)) })
		decider = juniors[(len(juniors)-1)/2]
	}
	return decider, h
}

// learn ends a tick. Quiet says that there is too little load to make a queue.
func (p *panel) learn(quiet, queued bool, now shaper.Instant) {
	for _, w := range p.seats {
		if queued && now < w.senior && !w.hop {
			w.senior = now.Add(apprenticeship)
		}
		if quiet && w.heard == p.tick {
			w.base += w.least.delay / quietPull
		}
	}
	p.tick = now
}

// rebase forgets every baseline.
func (p *panel) rebase() {
	clear(p.servers)
	p.seats, p.download = nil, 0
}

func (p *panel) sweep(now shaper.Instant) {
	limit := forgetServer
	if len(p.servers) > maxServers*3/4 { // idle ones make room for new
		limit = sweepEvery
	}
	maps.DeleteFunc(p.servers, func(from source, w *witness) bool {
		age := now.Sub(w.least.arrival.at)
		return age > forgetServer || age > limit && !from.hop
	})
}
