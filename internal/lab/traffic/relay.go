package traffic

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Relay is how a browser's call reaches a TURN server on its path's far end. Empty is a direct call.
type Relay string

// The ways to a relay. All use the port of HTTPS, as they do behind a strict firewall.
const (
	RelayUDP Relay = "UDP"
	RelayTCP Relay = "TCP"
	RelayTLS Relay = "TLS"
)

const relayUser = "lab"

// FindRelay returns the path of coturn, or says how to get it.
func FindRelay() (string, error) {
	path, err := exec.LookPath("turnserver")
	if err != nil {
		return "", errors.New("this needs coturn's turnserver, which is not in PATH; on Debian, install it with: sudo apt install coturn")
	}
	return path, nil
}

// url is as in RFC 7065.
func (r Relay) url(server Desktop) string {
	form := map[Relay]string{RelayUDP: "turn:%v:443?transport=udp", RelayTCP: "turn:%v:443?transport=tcp", RelayTLS: "turns:%v:443?transport=tcp"}[r]
	return fmt.Sprintf(form, server.Addr())
}

// startRelay runs coturn until ctx ends, and returns the flags that let a browser use it.
func startRelay(ctx context.Context, fail func(error), server Desktop) (flags []string, err error) {
	program, err1 := FindRelay()
	dir, err2 := server.TempDir()
	id, err3 := serverIdentity()
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(id.certificate.PrivateKey)
	if err != nil {
		return nil, err
	}
	secrets := filepath.Join(dir, "identity.pem")
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.certificate.Leaf.Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := os.WriteFile(secrets, text, 0o600); err != nil {
		return nil, err
	}
	addr := server.Addr().String()
	cmd := exec.Command(program, "-n", "--no-cli", "--no-dtls", "--log-file=stdout", "--relay-threads=1",
		"--listening-ip="+addr, "--relay-ip="+addr, "--listening-port=443", "--cert="+secrets, "--pkey="+secrets,
		"--lt-cred-mech", "--realm="+serverName, "--user="+relayUser+":"+relayUser,
		"--pidfile="+filepath.Join(dir, "pid"), "--userdb="+filepath.Join(dir, "users"))
	go func() { fail(server.Run(ctx, cmd)) }()
	return []string{"--ignore-certificate-errors-spki-list=" + id.fingerprint(), onlyLoopback + ", EXCLUDE " + addr}, nil
}
