// Package tracktest gives packets their connections' records, for the tests of a feature without the engine.
package tracktest

import (
	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Line is the connections of one test.
type Line struct {
	conns  track.Conns
	hasher classify.Hasher
}

// New makes a Line.
func New() *Line { return &Line{conns: track.NewConns(), hasher: classify.NewHasher(1)} }

// Arrive parses a packet and shows it to its record. It also reports whether the packet answers a greeting.
func (l *Line) Arrive(d track.Direction, raw []byte, now shaper.Instant) (p *sched.Packet, answers bool) {
	p = &sched.Packet{Data: raw, Wire: shaper.Bytes(len(raw)), Weight: 1, Way: d, Arrived: now}
	p.Info.Parse(raw)
	key := p.Body.Parse(&p.Info, raw, new(classify.Info))
	if d == track.Upload {
		key = new(key.Reverse())
	}
	p.Flow = l.hasher.Flow(key)
	p.Conn = l.conns.Enter(p.Flow, key, now)
	return p, p.Conn != nil && p.Conn.Arrived(d, &p.Body, raw, now)
}

// Depart is called as a packet leaves. It reports whether that is a greeting.
func (l *Line) Depart(p *sched.Packet, now shaper.Instant) (greets bool) {
	if p.Conn == nil {
		return false
	}
	p.Conn.Leave()
	return p.Way == track.Upload && p.Conn.Departed(&p.Body, p.Data, now)
}
