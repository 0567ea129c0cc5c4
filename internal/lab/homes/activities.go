package homes

import (
	"fmt"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

const (
	down, up = track.Download, track.Upload

	// Games and most calls begin at once, and all else from here on.
	loadFrom = 2 * time.Second

	portsEach = 4000
)

// activity is one thing that somebody does.
type activity struct {
	kind, about string
	route       testbed.Route
	from        time.Duration
	begin       func(*doing)
}

// kind is a sort of activity. Those that never slow down come once in a home, so that they fit its line.
type kind struct {
	name string
	once bool
	draw func(*Home, dice, *activity)
}

var kinds = []kind{
	{"pages", false, drawPages}, {"pages", false, drawPages}, {"requests", false, drawRequests}, {"video", false, drawVideo},
	{"downloads", false, drawTransfers(down)}, {"uploads", false, drawTransfers(up)}, {"torrent", false, drawTorrent},
	{"call", true, drawCall}, {"call", true, drawCall}, {"game", true, drawGame}, {"game", true, drawGame}, {"live stream", true, drawBroadcast},
	{"television", true, drawTelevision}, {"neighbour", true, drawNeighbour},
}

func (h *Home) drawActivities(d dice) {
	for n := 2 + d.IntN(5); len(h.activities) < n; {
		k := kinds[d.IntN(len(kinds))]
		if k.once && slices.ContainsFunc(h.activities, func(a activity) bool { return a.kind == k.name }) {
			continue
		}
		a := activity{kind: k.name, from: loadFrom + time.Duration(d.between(0, 2)*float64(time.Second))}
		a.route = testbed.Route{Device: d.IntN(len(h.line.Clients)), Server: d.IntN(testbed.Hosts), Port: uint16(10000 + portsEach*len(h.activities))}
		if h.inVPN(a.route) {
			a.route.Server = 0
		}
		k.draw(h, d, &a)
		h.activities = append(h.activities, a)
	}
}

func drawProtocol(d dice) traffic.Protocol {
	return [...]traffic.Protocol{traffic.TCP, traffic.TLS, traffic.TLS, traffic.QUIC}[d.IntN(4)]
}

// handshake is about what a secure connection's start takes of the download and of the upload.
var handshake = [2]shaper.Bytes{down: 4500, up: 2000}

// fetcher asks for one thing at a time on a connection.
type fetcher struct {
	stream   testbed.Stream
	question shaper.Bytes
	answer   shaper.Bytes
	missing  [2]shaper.Bytes
	done     func()
}

func (o *doing) fetcher(protocol traffic.Protocol, question shaper.Bytes) *fetcher {
	f := &fetcher{question: question}
	f.stream = o.Connect(o.nextRoute(), protocol, func(d track.Direction, n shaper.Bytes) {
		f.missing[d] -= n
		switch {
		case f.missing[d] > 0:
		case d == up:
			f.stream.Send(down, f.answer)
		default:
			f.done()
		}
	})
	return f
}

func (f *fetcher) fetch(size shaper.Bytes, done func()) {
	f.answer, f.missing, f.done = size, [2]shaper.Bytes{down: size, up: f.question}, done
	f.stream.Send(up, f.question)
}

// fetchAll fetches some objects in turn, and then closes the connection.
func (f *fetcher) fetchAll(sizes []shaper.Bytes, done func()) {
	if len(sizes) == 0 {
		f.stream.Close()
		done()
		return
	}
	f.fetch(sizes[0], func() { f.fetchAll(sizes[1:], done) })
}

// afterAll returns a function whose nth call calls done.
func afterAll(n int, done func()) func() {
	return func() {
		n--
		if n == 0 {
			done()
		}
	}
}

// drawPages loads a page three times: its text, and then its objects on several connections. It is cut to what takes the line a few seconds.
func drawPages(h *Home, d dice, a *activity) {
	const loads, request, mostTime = 3, 400, 2 * time.Second
	protocol, text, usual := drawProtocol(d), scale[shaper.Bytes](d, 2000, 30_000), scale[shaper.Bytes](d, 1000, 300_000)
	room := [2]shaper.Bytes{down: h.line.Down.Rate.BytesIn(mostTime), up: h.line.Up.Rate.BytesIn(mostTime)}
	var connections [][]shaper.Bytes
	total := text
	for n := scale(d, 2, 61); len(connections) < n && room[down] > 0 && room[up] > 0; {
		sizes := make([]shaper.Bytes, 1+d.IntN(4))
		for i := range sizes {
			sizes[i] = min(scale(d, usual/5, usual*5), max(room[down], request))
			total, room[down], room[up] = total+sizes[i], room[down]-sizes[i], room[up]-request
		}
		connections, room[down], room[up] = append(connections, sizes), room[down]-handshake[down], room[up]-handshake[up]
	}
	a.about = fmt.Sprintf("pages of %d kB on %d %v connections", total/1000, len(connections), protocol)
	a.begin = func(o *doing) {
		for i := range loads {
			o.timed(h.lasts/(loads+1)*time.Duration(i), func(done func()) {
				o.fetcher(protocol, request).fetchAll([]shaper.Bytes{text}, func() {
					done := afterAll(len(connections), done)
					for _, sizes := range connections {
						o.fetcher(protocol, request).fetchAll(sizes, done)
					}
				})
			})
		}
	}
}

// drawRequests is map tiles or an API: as many tiny answers as take a few seconds.
func drawRequests(h *Home, d dice, a *activity) {
	const mostRequests, mostTime, headers = 3000, 4 * time.Second, 100
	protocol, workers, kept := drawProtocol(d), scale(d, 1, 65), d.chance(0.7)
	size, question := scale[shaper.Bytes](d, 100, 5000), scale[shaper.Bytes](d, 50, 500)
	trip, each, about := h.trip(a.route), [2]shaper.Bytes{down: size + headers, up: question + headers}, "kept connections"
	if !kept {
		trip, each, about = 3*trip, [2]shaper.Bytes{down: each[down] + handshake[down], up: each[up] + handshake[up]}, "connections, a new one for each"
	}
	n := min(mostRequests, workers*int(mostTime/trip), int(h.line.Down.Rate.BytesIn(mostTime)/each[down]), int(h.line.Up.Rate.BytesIn(mostTime)/each[up]))
	workers = min(workers, n)
	a.about = fmt.Sprintf("%d requests for %d bytes on %d %v %s", n, size, workers, protocol, about)
	a.begin = func(o *doing) {
		o.timed(0, func(done func()) {
			left, done := n, afterAll(workers, done)
			var work func(f *fetcher)
			work = func(f *fetcher) {
				if f != nil && (!kept || left == 0) {
					f.stream.Close()
					f = nil
				}
				if left == 0 {
					done()
					return
				}
				if f == nil {
					f = o.fetcher(protocol, question)
				}
				left--
				f.fetch(size, func() { work(f) })
			}
			for range workers {
				work(nil)
			}
		})
	}
}

// drawVideo fetches a film's chunks on one connection.
func drawVideo(h *Home, d dice, a *activity) {
	const chunks, request, mostRate = 5, 400, 25 * shaper.Mbit
	protocol, rate, every := drawProtocol(d), min(h.line.Down.Rate.Times(d.between(0.1, 0.4)), mostRate), 2*time.Second
	a.about = fmt.Sprintf("video of %v in %v chunks", rate, protocol)
	a.begin = func(o *doing) {
		f := o.fetcher(protocol, request)
		var play func(chunk int, after time.Duration)
		play = func(chunk int, after time.Duration) {
			o.timed(after, func(done func()) {
				began := o.Now()
				f.fetch(rate.BytesIn(every), func() {
					if chunk < chunks {
						play(chunk+1, began+every-o.Now())
					}
					done()
				})
			})
		}
		play(1, 0)
	}
}

func drawTransfers(way track.Direction) func(*Home, dice, *activity) {
	return func(h *Home, d dice, a *activity) {
		h.transfers[way] = true
		protocol, n := drawProtocol(d), scale(d, 1, 41)
		a.about = fmt.Sprintf("%d %v %vs", n, protocol, way)
		a.begin = func(o *doing) { o.transfer(way, protocol, n) }
	}
}

// transfer starts some connections that never run out of data.
func (o *doing) transfer(way track.Direction, protocol traffic.Protocol, connections int) (streams []testbed.Stream) {
	const request, endless = 100, 1 << 40
	for range connections {
		var stream testbed.Stream
		asked := false
		stream = o.Connect(o.nextRoute(), protocol, func(d track.Direction, n shaper.Bytes) {
			if d == way {
				o.carried(d, n)
			}
			if !asked {
				asked = true
				stream.Send(way, endless)
			}
		})
		stream.Send(up, request)
		streams = append(streams, stream)
	}
	return streams
}

// drawTorrent downloads from several peers over UDP.
func drawTorrent(h *Home, d dice, a *activity) {
	h.transfers[down] = true
	peers := scale(d, 1, 21)
	a.about = fmt.Sprintf("a torrent from %d uTP peers", peers)
	a.begin = func(o *doing) {
		for range peers {
			newPeer(o)
		}
	}
}
