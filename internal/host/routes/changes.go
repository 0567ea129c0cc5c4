package routes

import (
	"errors"

	"golang.org/x/sys/unix"
)

// mostHeard bounds the work in a storm of changes.
const mostHeard = 10000

// Changes hears of changes to interfaces, addresses and routes, which costs far less than reading them again. The zero value is ready.
type Changes struct {
	fd        int
	listening bool
}

// Any reports whether there may have been one since the last call. It never waits.
func (c *Changes) Any() bool {
	if c.listening {
		return Heard(c.fd)
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return true
	}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	if c.fd, c.listening = fd, true; unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}) != nil {
		c.Close()
	}
	return true
}

// Close frees the socket.
func (c *Changes) Close() {
	if c.listening {
		unix.Close(c.fd)
	}
	c.listening = false
}

// Heard empties a netlink socket that does not block. What a message says does not matter, nor that some were lost to an overrun: any means "look again".
func Heard(fd int) (heard bool) {
	var discard [1]byte
	for range mostHeard {
		if _, err := unix.Read(fd, discard[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			break
		}
		heard = true
	}
	return heard
}
