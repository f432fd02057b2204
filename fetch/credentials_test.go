package fetch_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/certs"
)

// witness starts a server whose every file says what the client showed it. It
// redirects /to/HOST to that host.
func witness(t *testing.T, set certs.Set, auth tls.ClientAuthType) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if host, ok := strings.CutPrefix(r.URL.Path, "/to/"); ok {
			http.Redirect(w, r, "https://"+host+"/file", http.StatusFound)
			return
		}
		_, _ = fmt.Fprintf(w, "%d %s", len(r.TLS.PeerCertificates), r.Header.Get("Authorization"))
	}))
	server.TLS, server.EnableHTTP2, server.Config.ErrorLog = set.ServerConfig(auth), true, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.URL
}

func fileWith(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	testenv.WriteFile(t, path, []byte(text))
	return path
}

func shown(t *testing.T, location string, opts fetch.Options) (string, error) {
	client, err := fetch.New([]string{location}, opts)
	if err != nil {
		return "", err
	}
	defer client.Close()
	data, err := client.Get(t.Context(), "file", 1000, nil)
	return string(data), err
}

func TestSecretsGoToTheirOriginOnly(t *testing.T) {
	set := certs.New(t)
	home, other := witness(t, set, tls.RequestClientCert), witness(t, set, tls.RequestClientCert)
	token := fileWith(t, "first\n")
	client, err := fetch.New([]string{home, other}, fetch.Options{
		CAFile: set.Authority.Cert, Credentials: fetch.Credentials{CertFile: set.Client.Cert, KeyFile: set.Client.Key, TokenFile: token},
	})
	testenv.Check(t, err)
	defer client.Close()
	named, err := client.At(home)
	testenv.Check(t, err)
	expect := func(what string, c *fetch.Client, name, want string) {
		if got, err := c.Get(t.Context(), name, 1000, nil); string(got) != want {
			t.Errorf("%s saw %q, want %q: %v", what, got, want, err)
		}
	}
	expect("the origin", client, "file", "1 Bearer first")
	expect("a redirect within it", client, "to/"+strings.TrimPrefix(home, "https://"), "1 Bearer first")
	expect("a redirect away", client, "to/"+strings.TrimPrefix(other, "https://"), "0 ")
	expect("another mirror", client.Mirrors()[1], "file", "0 ")
	expect("a redirect from that", client.Mirrors()[1], "to/"+strings.TrimPrefix(home, "https://"), "0 ")
	expect("a URL from metadata", named, "file", "0 ")
	testenv.WriteFile(t, token, []byte("second"))
	expect("the origin, later,", client.Sub("dir"), "file", "1 Bearer second")
}

func TestCredentialFilesAsEditorsWriteThem(t *testing.T) {
	set := certs.New(t)
	home := witness(t, set, tls.RequireAndVerifyClientCert)
	windows := func(paths ...string) string {
		text := []byte("\uFEFF")
		for _, path := range paths {
			text = append(text, bytes.ReplaceAll(testenv.ReadFile(t, path), []byte("\n"), []byte("\r\n"))...)
		}
		return fileWith(t, string(text))
	}
	opts := fetch.Options{CAFile: windows(set.Authority.Cert), Credentials: fetch.Credentials{CertFile: windows(set.Client.Key, set.Client.Cert)}}
	for text, user := range map[string]string{"u:p: \n": "", "u:p: \n  \n": "", "\uFEFFu:p: \r\n\r\n": "", "\xff\xfeu\x00:\x00p\x00:\x00 \x00": "", "p: ": "u@", "u:p: ": "u@"} {
		opts.Credentials.PasswordFile = fileWith(t, text)
		if got, err := shown(t, strings.Replace(home, "//", "//"+user, 1), opts); got != "1 Basic dTpwOiA=" {
			t.Errorf("%q: the server saw %q: %v", text, got, err)
		}
	}
}

func TestUnusableCredentialsAreNamedAndNotQuoted(t *testing.T) {
	set := certs.New(t)
	home := witness(t, set, tls.RequireAndVerifyClientCert)
	for want, change := range map[string]func(*fetch.Options){
		"give its CA file":     func(o *fetch.Options) { o.CAFile = "" },
		"holds no certificate": func(o *fetch.Options) { o.CAFile = fileWith(t, "hunter2") },
		"no such file":         func(o *fetch.Options) { o.Credentials.TokenFile = filepath.Join(t.TempDir(), "none") },
		"must hold one line":   func(o *fetch.Options) { o.Credentials.TokenFile = fileWith(t, "hunter2\nhunter2") },
		"names no user":        func(o *fetch.Options) { o.Credentials.PasswordFile = fileWith(t, "hunter2") },
		"not both":             func(o *fetch.Options) { o.Credentials.PasswordFile, o.Credentials.TokenFile = "a", "b" },
		"does not match":       func(o *fetch.Options) { o.Credentials.KeyFile = set.Server.Key },
		"has a passphrase": func(o *fetch.Options) {
			o.Credentials.KeyFile = fileWith(t, "-----BEGIN ENCRYPTED PRIVATE KEY-----\nhunter2")
		},
		"needs its certific": func(o *fetch.Options) { o.Credentials.CertFile = "" },
	} {
		opts := fetch.Options{CAFile: set.Authority.Cert, Credentials: fetch.Credentials{CertFile: set.Client.Cert, KeyFile: set.Client.Key}}
		change(&opts)
		_, err := shown(t, home, opts)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") || errors.Is(err, fetch.ErrUnavailable) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestDemandForACertificateIsARefusal(t *testing.T) {
	set := certs.New(t)
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.TLS, server.Config.ErrorLog = set.ServerConfig(tls.RequireAndVerifyClientCert), log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	_, err := shown(t, server.URL, fetch.Options{CAFile: set.Authority.Cert})
	if !errors.Is(err, fetch.ErrRefused) || !strings.Contains(err.Error(), "client certificate") {
		t.Errorf("got %v", err)
	}
}
