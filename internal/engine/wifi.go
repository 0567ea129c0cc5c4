package engine

import (
	"net/netip"

	"confucius-gw/classify"
	"confucius-gw/internal/line/wifi"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// videoDSCP is AF41, which access points send from their queue for video (RFC 8325).
const videoDSCP = 34

// Question is ARP or a neighbour solicitation, to be sent to a device right behind a packet.
type Question struct {
	Addr netip.Addr
	MAC  [6]byte // zero if neither the neighbour table nor the packet's frame has one
	Link int     // the interface's index, or 0 if the neighbour table does not have the device
}

// Question returns the one that is to follow the packet that Take has just returned.
func (e *Engine) Question() (q Question, ok bool) {
	q, e.question = e.question, Question{}
	return q, q.Addr.IsValid()
}

// Answered is called as a device answers one.
func (e *Engine) Answered(from netip.Addr, now shaper.Instant) {
	if device := e.devices.At(from); device != nil && e.wifi != nil {
		s := e.wifi.Of(device)
		followed := s.Followed()
		e.wifi.Answered(s, now)
		e.gateDevice(device.ID, s, followed, now)
	}
}

// stationOf returns the station of a connection's device, or nil if that is not known, or has no share of its own.
func (e *Engine) stationOf(c *track.Conn) *wifi.Station {
	device := e.devices.Of(c)
	if e.wifi == nil || device == nil || device.ID != c.Half[track.Download].Treatment.Device || device.Self {
		return nil
	}
	return e.wifi.Of(device)
}

// gateDevice tells the scheduler when a device may next send, if its hop is followed or just was.
func (e *Engine) gateDevice(device classify.Hash, s *wifi.Station, was bool, now shaper.Instant) {
	if was || s.Followed() {
		e.sides[track.Download].queue.Pause(device, max(s.Opens(), now))
	}
}

// fromDevice reads an upload packet's acknowledgement.
func (e *Engine) fromDevice(p *sched.Packet, now shaper.Instant) {
	if s := e.stationOf(p.Conn); s != nil {
		followed := s.Followed()
		e.wifi.Arrived(s, p, now)
		e.gateDevice(p.Conn.Device.ID, s, followed, now)
	}
}

// toDevice is called as a download packet leaves.
func (e *Engine) toDevice(p *sched.Packet, now shaper.Instant) {
	if e.policy.Config.MarkCalls && p.Conn != nil && p.Conn.Role == track.Call && p.Info.DSCP() < videoDSCP {
		p.Info.SetDSCP(p.Data, videoDSCP)
	}
	s := e.stationOf(p.Conn)
	if p.Foretold != 0 {
		e.zhuge.Departed(p, s.Wait(now), now)
	}
	if s == nil {
		return
	}
	if e.wifi.Departed(s, p, now) {
		host := &p.Conn.Host
		e.question = Question{Addr: host.Addr, MAC: host.MAC, Link: host.Link}
		if host.Link == 0 && host.Addr == p.Info.Dst.IP() {
			e.question.MAC = p.Envelope.Link.Destination()
		}
	}
	e.gateDevice(p.Device, s, false, now)
}
