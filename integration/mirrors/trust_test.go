package mirrors

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// signedSite is a mirror that deltafs publishes to.
type signedSite struct {
	*mirror.Server
	t      *testing.T
	secret string
}

func (s signedSite) publish(version string, flags ...string) {
	s.t.Helper()
	args := []string{"publish", WriteTree(s.t, Files{"version": version}), s.Dir, "--format", "squashdelta", "--name", "n", "--version", version, "--sign-key", s.secret}
	Deltafs(s.t, append(args, flags...)...)
}

func newSignedSite(t *testing.T) (site signedSite, keyring string) {
	keys := t.TempDir()
	Deltafs(t, "keygen", keys+"/secret", keys+"/public")
	return signedSite{mirror.New(t, t.TempDir()), t, keys + "/secret"}, keys + "/public"
}

// keyDirectory is a Web Key Directory for mirror.invalid, behind a proxy that leads nowhere else.
type keyDirectory struct {
	keys atomic.Pointer[[]byte]
	// env and the authority's certificate make a process use it.
	env       []string
	authority string
}

func newKeyDirectory(t *testing.T) *keyDirectory {
	const host = "openpgpkey.mirror.invalid"
	public, secret, err := ed25519.GenerateKey(nil)
	testenv.Check(t, err)
	template := &x509.Certificate{DNSNames: []string{host}, NotAfter: time.Now().Add(24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, secret)
	testenv.Check(t, err)
	authority := filepath.Join(t.TempDir(), "ca.pem")
	testenv.WriteFile(t, authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: secret}}}

	d := &keyDirectory{authority: authority}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
		tunnel := tls.Server(conn, config)
		defer tunnel.Close()
		request, err := http.ReadRequest(bufio.NewReader(tunnel))
		// The name is what gpg --with-wkd-hash prints for that address.
		if keys := d.keys.Load(); err == nil && keys != nil && request.RequestURI == "/.well-known/openpgpkey/mirror.invalid/hu/iy9q119eutrkn8s1mk4r39qejnbu3n5q?l=joe.doe" {
			_, _ = fmt.Fprintf(tunnel, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(*keys), *keys)
		} else {
			_, _ = io.WriteString(tunnel, "HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
		}
	}))
	t.Cleanup(proxy.Close)
	d.env = []string{"HTTPS_PROXY=" + proxy.URL, "https_proxy=" + proxy.URL, "NO_PROXY=", "no_proxy="}
	return d
}

func TestKeyExpiresUnderAMountAndIsExtended(t *testing.T) {
	for _, way := range []string{"mirror", "wkd"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			options := gnupg.Options{Address: "joe.doe@mirror.invalid"}
			key, foreign, directory := gnupg.New(t, options), gnupg.New(t, options), newKeyDirectory(t)
			site := signedSite{mirror.New(t, t.TempDir()), t, key.SecretFile()}
			offer := func(keys []byte) {
				if way == "wkd" {
					directory.keys.Store(&keys)
				} else {
					testenv.Check(t, durable.WriteFile(filepath.Join(site.Dir, "deltafs-keys.asc"), keys, 0o644))
				}
			}
			site.publish("1")
			m := NewMount(t, site.URL, "--keyring", key.Keyring, "--key-refresh", way, "--ca-file", directory.authority, "--interval", "200ms")
			Succeed(t, "env", slices.Concat(directory.env, []string{m.Program}, m.Args()))
			awaitError := func(cause string) {
				t.Helper()
				testenv.Eventually(t, cause, func() bool { return strings.Contains(m.Status().LastError, cause) })
				m.ExpectVersion("1")
			}

			key.GPG(nil, "--quick-set-expire", key.Fingerprint, "seconds=2")
			testenv.Check(t, durable.WriteFile(key.Keyring, key.GPG(nil, "--export"), 0o644))
			awaitError("has expired")

			signedSite{site.Server, t, foreign.SecretFile()}.publish("2", "--accept", "foreign-index")
			offer(foreign.GPG(nil, "--export"))
			Fails(t, "unknown key", "sync", m.Dir)

			site.publish("3", "--accept", "foreign-index")
			awaitError("has expired")
			key.GPG(nil, "--quick-set-expire", key.Fingerprint, "1y")
			offer(key.GPG(nil, "--export"))
			testenv.Eventually(t, "syncing to resume", func() bool { return m.Read("version") == "3" })
		})
	}
}

func TestCacheMountsOnlyUnderItsSigner(t *testing.T) {
	t.Parallel()
	site, keyring := newSignedSite(t)
	other, otherKeyring := newSignedSite(t)
	site.publish("1")
	m := MountSource(t, site.URL, "--keyring", keyring)
	m.Unmount()

	m.Flags = []string{"--keyring", otherKeyring}
	Fails(t, "is not in keyring "+otherKeyring, m.Args()...)
	signedSite{site.Server, t, other.secret}.publish("2", "--accept", "foreign-index")
	m.Start()
	m.ExpectVersion("2")
}

func TestCacheMountsWithAWarningAfterItsIndexExpires(t *testing.T) {
	t.Parallel()
	site, keyring := newSignedSite(t)
	site.publish("1", "--valid-for", "1h")
	m := MountSource(t, site.URL, "--keyring", keyring)
	expires := m.Status().Expires
	m.Unmount()
	path := filepath.Join(m.Cache, "deltafs/default/state.json")
	year := func(t time.Time) []byte { return fmt.Appendf(nil, `"expires": "%d`, t.UTC().Year()) }
	testenv.WriteFile(t, path, bytes.Replace(testenv.ReadFile(t, path), year(expires), year(expires.AddDate(-4, 0, 0)), 1))
	if said := m.Start().Stderr; !strings.Contains(said, "has expired") || m.Read("version") != "1" {
		t.Errorf("mounting said %q", said)
	}
}

func TestAllowOlderFollowsARebuiltMirror(t *testing.T) {
	t.Parallel()
	site, keyring := newSignedSite(t)
	site.publish("1")
	index := filepath.Join(site.Dir, "sha512sum.txt")
	first := testenv.ReadFile(t, index)
	site.publish("2")
	m := MountSource(t, site.URL, "--keyring", keyring)
	fill := []string{"sync", site.URL, "--keyring", keyring, "--cache", t.TempDir()}
	Deltafs(t, fill...)
	testenv.WriteFile(t, index, first)
	for _, sync := range [][]string{{"sync", m.Dir}, fill} {
		type failure struct{ Error string }
		if got := Decode[failure](t, Fails(t, "--allow-older", append(sync, "--json")...).Stdout); !strings.Contains(got.Error, "older") {
			t.Errorf("the JSON has the error %q", got.Error)
		}
		if got := Decode[delta.Report](t, Deltafs(t, append(sync, "--json", "--allow-older")...).Stdout); got.Version != "1" || got.Previous != "2" {
			t.Errorf("got %+v", got)
		}
		Deltafs(t, sync...)
	}
	m.ExpectVersion("1")
}

func TestIndexSignedAsAnArmoredMessage(t *testing.T) {
	t.Parallel()
	key, site := gnupg.NewKey(t), NewPlainMirror(t)
	site.AddNumbered("1", "2")
	PutIndex(t, site.Dir, key.GPG(SumLines(t, site.Dir), "--armor", "--sign", "--comment=Current: repo-1"))
	for _, trust := range []string{"--keyring=" + key.Keyring, "--no-verify"} {
		if got := Decode[delta.Report](t, Deltafs(t, "sync", site.Dir, "--cache", t.TempDir(), trust, "--json").Stdout); got.Version != "1" {
			t.Errorf("with %s: %+v", trust, got)
		}
	}
}
