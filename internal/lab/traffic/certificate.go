package traffic

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"sync"
	"time"
)

const (
	serverName = "lab.invalid"

	// chainSize pads the certificate to about what a real site's chain takes.
	chainSize = 2500
)

// identity is the lab's servers' certificate. It is made afresh by each process, and trusted by the lab's clients alone.
type identity struct {
	certificate tls.Certificate
	roots       *x509.CertPool
}

var serverIdentity = sync.OnceValues(func() (id identity, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return id, err
	}
	padding := make([]byte, chainSize)
	_, _ = rand.Read(padding) // it never fails
	forExamples := asn1.ObjectIdentifier{2, 999, 1}
	template := &x509.Certificate{
		DNSNames: []string{serverName}, NotAfter: time.Now().AddDate(1, 0, 0), NotBefore: time.Now().Add(-time.Hour),
		ExtraExtensions: []pkix.Extension{{Id: forExamples, Value: padding}},
	}
	raw, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return id, err
	}
	leaf, err := x509.ParseCertificate(raw)
	if err != nil {
		return id, err
	}
	id = identity{tls.Certificate{Certificate: [][]byte{raw}, PrivateKey: key, Leaf: leaf}, x509.NewCertPool()}
	id.roots.AddCert(leaf)
	return id, nil
})

// secureConfig serves both ends of a connection.
func secureConfig() (*tls.Config, error) {
	id, err := serverIdentity()
	return &tls.Config{Certificates: []tls.Certificate{id.certificate}, RootCAs: id.roots, ServerName: serverName, NextProtos: []string{"lab"}}, err
}

// fingerprint names the key as Chromium's flags do.
func (id *identity) fingerprint() string {
	sum := sha256.Sum256(id.certificate.Leaf.RawSubjectPublicKeyInfo)
	return base64.StdEncoding.EncodeToString(sum[:])
}
