package autorate

import (
	"maps"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	maxPaths   = 256
	maxServers = 1024
	maxMarks   = 256 // 2.5 s of departures

	forgetPath   = 5 * time.Second
	forgetServer = 10 * time.Minute
	sampleLife   = 500 * time.Millisecond

	// A sender that paused may have sat on our timestamp, so what follows a gap is no sample.
	maxGap = 100 * time.Millisecond

	// noQueue is the most delay that still counts as an empty queue.
	noQueue = 5 * time.Millisecond
)

// delay is the queue beyond the gateway, as far as one server's packets show it.
type delay struct {
	total, download time.Duration
	split           bool // download is known
}

type server struct {
	base    time.Duration // the least round trip
	floor   time.Duration // the least round trip in this tick
	delay   delay
	sampled shaper.Instant
}

type mark struct {
	stamp uint32
	at    shaper.Instant
}

// path is one TCP connection.
type path struct {
	seen, heard shaper.Instant
	syn         mark
	marks       []mark

	// The server's timestamp, against our clock, gives the download's delay alone. Nearly every stack counts
	// milliseconds. The anchor is a packet that is known to have met no queue.
	anchor mark
}

// meter turns sightings into delay.
type meter struct {
	paths   map[classify.Key]*path // by the download's key
	servers map[classify.Addr]*server
	tick    shaper.Instant // start of the current one
}

func (m *meter) departed(s *sighting) {
	key := s.key.Reverse()
	p := m.paths[key]
	if p == nil {
		if len(m.paths) == maxPaths {
			return
		}
		p = &path{}
		m.paths[key] = p
	}
	p.seen = s.at
	switch n := len(p.marks); {
	case s.handshake:
		p.syn = mark{s.stamp, s.at}
	case n < maxMarks && (n == 0 || p.marks[n-1].stamp != s.stamp):
		p.marks = append(p.marks, mark{s.stamp, s.at})
	}
}

func (m *meter) arrived(s *sighting) {
	p := m.paths[s.key]
	if p == nil {
		return
	}
	sent, ok := p.echoed(s)
	srv := m.servers[s.key.Src]
	if !ok || srv == nil && len(m.servers) == maxServers {
		return
	}
	rtt := s.at.Sub(sent)
	if srv == nil {
		srv = &server{base: rtt}
		m.servers[s.key.Src] = srv
	}
	srv.base = min(srv.base, rtt)
	d := delay{total: rtt - srv.base}
	if !s.handshake {
		d.download, d.split = p.downloadPart(s, d.total)
	}
	// Whatever else delays a sample only adds to it, so the least of a tick is the queue.
	if srv.sampled < m.tick || d.split && !srv.delay.split || d.split == srv.delay.split && rtt < srv.floor {
		srv.floor, srv.delay = rtt, d
	}
	srv.sampled = max(s.at, m.tick)
}

// echoed returns when the packet left that s answers.
func (p *path) echoed(s *sighting) (sent shaper.Instant, ok bool) {
	if s.handshake {
		sent, ok = p.syn.at, p.syn.at != 0 && p.syn.at < s.at && p.syn.stamp == s.echo
		p.syn = mark{}
		return sent, ok
	}
	n := 0
	for n < len(p.marks) && p.marks[n].at < s.at && !classify.Before(s.echo, p.marks[n].stamp) {
		sent = p.marks[n].at
		n++
	}
	p.marks = slices.Delete(p.marks, 0, n)
	gap := s.at.Sub(p.heard)
	p.heard = s.at
	return sent, n > 0 && gap < maxGap
}

func (p *path) downloadPart(s *sighting, total time.Duration) (part time.Duration, known bool) {
	if total < noQueue {
		p.anchor = mark{s.stamp, s.at}
		return 0, true
	}
	part = s.at.Sub(p.anchor.at) - time.Duration(int32(s.stamp-p.anchor.stamp))*time.Millisecond
	// A part outside the whole means that the server's clock counts something else.
	if p.anchor.at == 0 || part < -4*noQueue || part > total+4*noQueue {
		return 0, false
	}
	return min(max(part, 0), total), true
}

// read ends a tick, and returns the delay of the median server. A queue at our line delays every
// server's packets, so with two it takes the lower.
func (m *meter) read(now shaper.Instant) (d delay, ok bool) {
	m.tick = now
	maps.DeleteFunc(m.paths, func(_ classify.Key, p *path) bool { return now.Sub(p.seen) > forgetPath })
	var recent []delay
	for addr, s := range m.servers {
		if age := now.Sub(s.sampled); age < sampleLife {
			recent = append(recent, s.delay)
		} else if age > forgetServer || age > forgetPath && len(m.servers) > maxServers*3/4 {
			delete(m.servers, addr)
		}
	}
	if len(recent) == 0 {
		return d, false
	}
	slices.SortFunc(recent, func(a, b delay) int { return int((a.total - b.total).Microseconds()) })
	return recent[(len(recent)-1)/2], true
}

// rebase accepts the present round trips as those of an empty line.
func (m *meter) rebase(now shaper.Instant) {
	for _, s := range m.servers {
		if now.Sub(s.sampled) < sampleLife {
			s.base, s.delay = s.floor, delay{}
		}
	}
}
