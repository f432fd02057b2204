// Package certs makes a certificate authority for tests, with a certificate for a
// server on loopback and one for a client.
package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Pair is the PEM files of a certificate and its key.
type Pair struct {
	Cert, Key string

	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// Set is an authority and the certificates that it has issued.
type Set struct{ Authority, Server, Client Pair }

// New returns a set whose files last until the test ends.
func New(t testing.TB) Set {
	t.Helper()
	authority := issue(t, "authority", &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, nil)
	return Set{
		Authority: authority,
		Server:    issue(t, "server", &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}, &authority),
		Client:    issue(t, "client", &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}, &authority),
	}
}

// ServerConfig returns the settings of a server that treats clients as auth says.
func (s Set) ServerConfig(auth tls.ClientAuthType) *tls.Config {
	pool := x509.NewCertPool()
	pool.AddCert(s.Authority.cert)
	own := tls.Certificate{Certificate: [][]byte{s.Server.cert.Raw}, PrivateKey: s.Server.key}
	return &tls.Config{Certificates: []tls.Certificate{own}, ClientCAs: pool, ClientAuth: auth}
}

func issue(t testing.TB, name string, template *x509.Certificate, issuer *Pair) Pair {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testenv.Check(t, err)
	template.Subject, template.NotBefore, template.NotAfter = pkix.Name{CommonName: name}, time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	if issuer == nil {
		issuer = &Pair{cert: template, key: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.cert, key.Public(), issuer.key)
	testenv.Check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	testenv.Check(t, err)
	dir := t.TempDir()
	pair := Pair{Cert: filepath.Join(dir, name+".crt"), Key: filepath.Join(dir, name+".key"), key: key}
	pair.cert, err = x509.ParseCertificate(certDER)
	testenv.Check(t, err)
	testenv.WriteFile(t, pair.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}))
	testenv.WriteFile(t, pair.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
	return pair
}
