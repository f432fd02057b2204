package fetch

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	maxSecretSize = 64 << 10
	maxPEMSize    = 4 << 20
)

// Credentials names the files that let a client into a private mirror. They are for
// the origin (scheme, host and port) of the first location alone: another mirror,
// the target of a redirect and a URL in a mirror's metadata get none. The files are
// read each time they are used, so they can be replaced under a running client.
type Credentials struct {
	// CertFile holds a client certificate in PEM, and its key unless KeyFile does.
	CertFile, KeyFile string
	// PasswordFile holds USER:PASSWORD, or the password alone if the location names a user.
	PasswordFile string
	// TokenFile holds a bearer token.
	TokenFile string
}

func (c Credentials) check(origin mirror) error {
	switch {
	case c == Credentials{}:
		return nil
	case c.PasswordFile != "" && c.TokenFile != "":
		return errors.New("give a password file or a token file, not both")
	case c.KeyFile != "" && c.CertFile == "":
		return fmt.Errorf("the client key %s needs its certificate", c.KeyFile)
	case origin.url == nil:
		return fmt.Errorf("%s is local, so it takes no credentials", origin)
	case origin.endpoint != nil:
		return fmt.Errorf("%s takes no credentials from deltafs, which are for http and https", origin)
	case origin.isBucket() && c.PasswordFile+c.TokenFile != "":
		return fmt.Errorf("%s takes AWS credentials, not a password or token", origin)
	case c.CertFile != "" && origin.url.Scheme == "http":
		return fmt.Errorf("%s is not an https URL, so it takes no client certificate", origin)
	}
	return nil
}

// authorize adds the password or token to a request. The user may be nil.
func (c Credentials) authorize(req *http.Request, user *url.Userinfo) error {
	path := cmp.Or(c.PasswordFile, c.TokenFile)
	if path == "" {
		return nil
	}
	secret, err := readSecret(path)
	if err != nil {
		return err
	}
	name, password, named := strings.Cut(secret, ":")
	switch {
	case c.TokenFile != "":
		req.Header.Set("Authorization", "Bearer "+strings.TrimPrefix(strings.TrimSpace(secret), "Bearer "))
	case user.Username() != "":
		req.SetBasicAuth(user.Username(), strings.TrimPrefix(secret, user.Username()+":"))
	case named:
		req.SetBasicAuth(name, password)
	default:
		return fmt.Errorf("%s names no user: write USER:PASSWORD there, or put the user in the URL", path)
	}
	return nil
}

// readSecret returns the one line of a file. No error quotes it.
func readSecret(path string) (string, error) {
	data, err := bounded.ReadFile(path, maxSecretSize)
	if err != nil {
		return "", fmt.Errorf("read the credentials: %w", err)
	}
	// Spaces on the line itself may be part of a password.
	lines := slices.DeleteFunc(strings.Split(string(textfile.Decode(data)), "\n"), func(line string) bool { return strings.TrimSpace(line) == "" })
	if len(lines) != 1 || strings.ContainsFunc(lines[0], unicode.IsControl) {
		return "", fmt.Errorf("%s must hold one line, with the password or token", path)
	}
	return lines[0], nil
}

func (c Credentials) certificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	keyFile := cmp.Or(c.KeyFile, c.CertFile)
	cert, certErr := bounded.ReadFile(c.CertFile, maxPEMSize)
	key, keyErr := bounded.ReadFile(keyFile, maxPEMSize)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return nil, mark(fmt.Errorf("read the client certificate: %w", err), errSetup)
	}
	key = textfile.Decode(key)
	pair, err := tls.X509KeyPair(textfile.Decode(cert), key)
	switch {
	case err == nil:
		return &pair, nil
	case strings.Contains(string(key), "ENCRYPTED"):
		return nil, mark(fmt.Errorf("the key in %s has a passphrase; remove that with openssl pkey", keyFile), errSetup)
	}
	return nil, mark(fmt.Errorf("the client certificate %s with the key in %s cannot be used; both must be PEM: %w", c.CertFile, keyFile, err), errSetup)
}

func sameOrigin(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		return cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}
