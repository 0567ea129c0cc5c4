package status

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/shaper"
)

// DeviceID tells a device from others, also after a restart: its [[device]]'s name, or else its MAC, or else its address.
type DeviceID string

// Device is both directions of a host.
type Device struct {
	ID         DeviceID `json:"id"`
	Name       string   `json:"name"` // or its first address
	MAC        string   `json:"mac,omitempty"`
	Addresses  []string `json:"addresses"`
	Configured bool     `json:"configured"` // by a [[device]]
	Self       bool     `json:"self"`       // it is the gateway
	Download   Usage    `json:"download"`
	Upload     Usage    `json:"upload"`
	SentBytes  uint64   `json:"sent_bytes"`  // since the gateway started
	TodayBytes uint64   `json:"today_bytes"` // since midnight, across restarts
	WiFi       WiFi     `json:"wifi"`
	Paused     bool     `json:"paused"`
	Order      *Order   `json:"order,omitempty"`

	KnownAs       []netip.Addr    `json:"-"` // all its addresses, also those that have not used the line
	OwnMAC        bool            `json:"-"` // and not a repeater's
	OrderKey      string          `json:"-"`
	Total, Recent [2]shaper.Bytes `json:"-"` // by direction: since the start, and between the last two readings
}

// WiFiLimit says that the device's Wi-Fi is the limit, or is empty.
func (d *Device) WiFiLimit() string {
	if !d.WiFi.Limits {
		return ""
	}
	return fmt.Sprintf("%s's Wi-Fi is the limit, at %s Mbit/s.", d.Name, Mbits(d.WiFi.RateBPS))
}

// Action is what can be done to a device.
type Action string

// The actions.
const (
	Boost  Action = "boost"
	Limit  Action = "limit"
	Pause  Action = "pause"
	Normal Action = "normal"
)

// Order is a command or a schedule that is in force.
type Order struct {
	Device      string   `json:"device"`
	DeviceID    DeviceID `json:"device_id,omitempty"` // for a command
	Action      Action   `json:"action"`              // a schedule's is pause or limit
	Schedule    int      `json:"schedule,omitempty"`  // its place in the config, from 1
	LeftSeconds float64  `json:"left_seconds"`        // 0 if it has no end
	Effect      string   `json:"effect"`              // in words, such as "paused"
	Summary     string   `json:"summary"`             // the same, with the time left

	Key string `json:"-"`
}

// Summarise fills in the summary.
func (o *Order) Summarise() {
	words := []string{o.Effect}
	if o.Schedule != 0 {
		words = append(words, fmt.Sprint("by schedule ", o.Schedule))
	}
	if o.LeftSeconds > 0 {
		words = append(words, "for another "+calendar.ShowLength(time.Duration(o.LeftSeconds*float64(time.Second))))
	} else if o.Schedule == 0 {
		words = append(words, "until it is set to normal")
	}
	o.Summary = strings.Join(words, " ")
}

// Sentence says what the order does, and to whom.
func (o *Order) Sentence() string { return fmt.Sprintf("%s is %s.", o.Device, o.Summary) }

// Clock is the time that schedules and the history go by.
type Clock struct {
	Now       time.Time `json:"now"` // with the gateway's offset from UTC
	Zone      string    `json:"zone"`
	Plausible bool      `json:"plausible"`
}
