package control

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/host/password"
	"confucius-gw/internal/household"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const maxResponse = 16 << 20

// Status asks the gateway on an interface, or with "" the only one, how it is doing.
func Status(wan string) (status.Status, error) {
	reply, err := call(wan, request{})
	if reply.Status == nil {
		return status.Status{}, cmp.Or(err, errors.New("the gateway sent no status"))
	}
	return *reply.Status, err
}

// Set changes a gateway's rates. An empty one stays as it is.
func Set(wan, download, upload string) error {
	_, err := call(wan, request{Download: download, Upload: upload})
	return err
}

var errOlder = errors.New("the running gateway is older than this command; restart it")

// Reload has a gateway read its config again.
func Reload(wan string) (Reloaded, error) {
	reply, err := call(wan, request{Reload: true})
	if reply.Reloaded != nil && err != nil {
		return Reloaded{}, fmt.Errorf("not reloaded, so the old config stays in force: %w", err)
	} else if reply.Reloaded == nil {
		return Reloaded{}, cmp.Or(err, errOlder)
	}
	return *reply.Reloaded, nil
}

// Try puts rates in force for the next few seconds, and returns the status.
func Try(wan string, rates [2]shaper.Rate) (status.Status, error) {
	reply, err := call(wan, request{Try: &rates})
	if !reply.Trying || reply.Status == nil {
		return status.Status{}, cmp.Or(err, errOlder)
	}
	return *reply.Status, nil
}

// Command changes what a device gets, and returns what has come of it.
func Command(wan string, asked household.Request) (string, error) {
	return done(call(wan, request{Command: &asked}))
}

// SetPassword has a gateway store the dashboard's.
func SetPassword(wan string, hash password.Hash) error {
	_, err := done(call(wan, request{Password: &hash}))
	return err
}

func done(reply response, err error) (string, error) {
	if reply.Done == nil {
		return "", cmp.Or(err, errOlder)
	}
	return *reply.Done, err
}

// Use returns the devices' use and the log from a time on.
func Use(wan string, from time.Time) (*ledger.Report, error) {
	reply, err := call(wan, request{UseSince: &from})
	if reply.Use == nil {
		return nil, cmp.Or(err, errOlder)
	}
	return reply.Use, nil
}

// EndTrial restores the rates at once. If it fails, they come back by themselves.
func EndTrial(wan string) { _, _ = call(wan, request{EndTrial: true}) }

// Ours lists the running gateways that are in this container, or on the host, all.
func Ours() []string {
	all := Running()
	if len(all) < 2 {
		return all
	}
	ours := slices.DeleteFunc(slices.Clone(all), func(wan string) bool {
		conn, err := net.DialTimeout("unix", namePrefix+wan, timeout)
		if err != nil {
			return true
		}
		defer conn.Close()
		peer, err := peerOf(conn)
		return err != nil || peer.Pid == 0 // a process that has no number here is in another container
	})
	if len(ours) == 0 {
		return all
	}
	return ours
}

// Running lists the interfaces that have a gateway.
func Running() []string {
	table, _ := os.ReadFile("/proc/thread-self/net/unix") // without it, -i still works
	var names []string
	for line := range strings.Lines(string(table)) {
		if _, name, ok := strings.Cut(line, " "+namePrefix); ok {
			names = append(names, strings.TrimSpace(name))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// NoWAN stands for the interface of a gateway that waits for a default route. No interface can have this name.
const NoWAN = "default/route"

// OwnName returns an interface's own name, given that or an altname.
func OwnName(name string) string {
	if link, err := netlink.LinkByName(name); err == nil {
		return link.Attrs().Name
	}
	return name
}

func call(wan string, req request) (reply response, err error) {
	if wan == "" {
		switch names := Ours(); len(names) {
		case 0:
			return reply, errors.New("no gateway is running; start one with `sudo confucius-gw`")
		case 1:
			wan = names[0]
		default:
			return reply, fmt.Errorf("several gateways are running (%s); choose one with -i", strings.Join(names, ", "))
		}
	}
	conn, err := net.DialTimeout("unix", namePrefix+OwnName(wan), timeout)
	if err != nil {
		return reply, fmt.Errorf("no gateway is running on %s: %w", wan, err)
	}
	defer conn.Close()
	peer, err := peerOf(conn)
	if err != nil {
		return reply, err
	}
	if !isRootOrSelf(peer) && !administersNetwork(peer) {
		return reply, fmt.Errorf("the socket for %s belongs to user %d, who cannot be shown to run a gateway; use sudo", wan, peer.Uid)
	}
	// A refusal can close the socket before the request is out, so the reply is read whatever the write did.
	sendErr := errors.Join(conn.SetDeadline(time.Now().Add(timeout)), json.NewEncoder(conn).Encode(req))
	if err := json.NewDecoder(io.LimitReader(conn, maxResponse)).Decode(&reply); err != nil {
		return reply, fmt.Errorf("the gateway on %s does not answer: %w", wan, errors.Join(sendErr, err))
	}
	if reply.Error != "" {
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}
