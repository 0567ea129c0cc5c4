package control

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func peerOf(conn net.Conn) (peer *unix.Ucred, err error) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return nil, err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { peer, inner = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(err, inner)
}

func isRootOrSelf(peer *unix.Ucred) bool { return peer.Uid == 0 || int(peer.Uid) == os.Geteuid() }

// administersNetwork recognises a gateway that systemd runs as a user of its own. The capability
// counts only in our user namespace, since anyone can have it in a new one.
func administersNetwork(peer *unix.Ucred) bool {
	proc := fmt.Sprintf("/proc/%d/", peer.Pid)
	theirs, err1 := os.Readlink(proc + "ns/user")
	ours, err2 := os.Readlink("/proc/self/ns/user")
	text, err3 := os.ReadFile(proc + "status")
	_, rest, _ := strings.Cut(string(text), "\nCapEff:\t")
	capabilities, err4 := strconv.ParseUint(rest[:min(len(rest), 16)], 16, 64)
	return errors.Join(err1, err2, err3, err4) == nil && theirs == ours && capabilities&(1<<unix.CAP_NET_ADMIN) != 0
}
