// Package gnupg makes keys and signatures for tests with the real GnuPG.
package gnupg

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Key is a key in a GnuPG home of its own, which ends with the test. Like
// Gentoo's, its primary key only certifies and a subkey signs.
type Key struct {
	// Home is the value for GNUPGHOME.
	Home        string
	Fingerprint string
	// Keyring is the path of the armored public key.
	Keyring string

	t testing.TB
	// clock is when the key signs, or zero for now.
	clock time.Time
}

// Options describes a key. The zero value is an Ed25519 key that never expires.
type Options struct {
	// Algorithm is a name that gpg knows, such as rsa2048.
	Algorithm string
	// Expired makes the subkey expire, and date its signatures, in the past.
	Expired bool
	// Address is the key's mail address. By default it has none, so that no test can
	// set off a lookup in a Web Key Directory.
	Address string
}

var fingerprintPattern = regexp.MustCompile(`(?m)^fpr:+([0-9A-F]+):`)

// NewKey returns a good key, made a year ago.
func NewKey(t testing.TB) *Key {
	t.Helper()
	return New(t, Options{})
}

// New returns a key made a year ago.
func New(t testing.TB, opts Options) *Key {
	t.Helper()
	gpgconf := testenv.Tool(t, "gpgconf")
	home, err := os.MkdirTemp("", "gpg") // Short, since it holds the agent's socket.
	testenv.Check(t, err)
	t.Cleanup(func() {
		_ = exec.Command(gpgconf, "--homedir", home, "--kill", "gpg-agent").Run()
		_ = os.RemoveAll(home)
	})
	k := &Key{Home: home, Keyring: filepath.Join(home, "public.asc"), t: t}
	algorithm, expiry := "ed25519", "never"
	if opts.Algorithm != "" {
		algorithm = opts.Algorithm
	}
	born := k.At(time.Now().AddDate(-1, 0, 0))
	if opts.Expired {
		expiry, k.clock = "30d", born.clock.AddDate(0, 0, 1)
	}
	userID := "Test mirror"
	if opts.Address != "" {
		userID += " <" + opts.Address + ">"
	}
	born.GPG(nil, "--quick-generate-key", userID, algorithm, "cert", "never")
	k.Fingerprint = string(fingerprintPattern.FindSubmatch(k.GPG(nil, "--with-colons", "--list-keys"))[1])
	born.GPG(nil, "--quick-add-key", k.Fingerprint, algorithm, "sign", expiry)
	k.export()
	return k
}

// At returns the same key with its clock stopped at the given time.
func (k *Key) At(clock time.Time) *Key {
	stopped := *k
	stopped.clock = clock
	return &stopped
}

// GPG runs gpg in the key's home to success, and returns its standard output.
func (k *Key) GPG(input []byte, args ...string) []byte {
	k.t.Helper()
	common := []string{"--homedir", k.Home, "--batch", "--yes", "--pinentry-mode=loopback", "--passphrase="}
	if !k.clock.IsZero() {
		common = append(common, fmt.Sprintf("--faked-system-time=%d!", k.clock.Unix()))
	}
	cmd := exec.Command(testenv.Tool(k.t, "gpg"), append(common, args...)...)
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		k.t.Fatalf("gpg %q: %v\n%s", args, err, &stderr)
	}
	return out
}

func (k *Key) export() { testenv.WriteFile(k.t, k.Keyring, k.GPG(nil, "--armor", "--export")) }

// ClearSign signs text. Further arguments, such as --comment, go to gpg.
func (k *Key) ClearSign(text []byte, args ...string) []byte {
	k.t.Helper()
	return k.GPG(text, append(args, "--clearsign")...)
}

// DetachSign returns an armored signature over data.
func (k *Key) DetachSign(data []byte) []byte {
	k.t.Helper()
	return k.GPG(data, "--armor", "--detach-sign")
}

// SecretFile exports the secret key, and returns the file's path.
func (k *Key) SecretFile() string {
	k.t.Helper()
	path := filepath.Join(k.Home, "secret.asc")
	testenv.WriteFile(k.t, path, k.GPG(nil, "--armor", "--export-secret-keys"))
	return path
}

// RevocationCertificate returns the armored certificate that revokes the key.
func (k *Key) RevocationCertificate() []byte {
	k.t.Helper()
	guarded := testenv.ReadFile(k.t, filepath.Join(k.Home, "openpgp-revocs.d", k.Fingerprint+".rev"))
	return bytes.Replace(guarded, []byte(":-----BEGIN"), []byte("-----BEGIN"), 1)
}

// Revoke revokes the key, in Keyring too. It cannot sign afterwards.
func (k *Key) Revoke() {
	k.t.Helper()
	k.GPG(k.RevocationCertificate(), "--import")
	k.export()
}

// Extend lifts the expiry of the subkey, in Keyring too.
func (k *Key) Extend() {
	k.t.Helper()
	k.clock = time.Time{}
	subkey := fingerprintPattern.FindAllSubmatch(k.GPG(nil, "--with-colons", "--list-keys"), -1)[1][1]
	k.GPG(nil, "--quick-set-expire", k.Fingerprint, "never", string(subkey))
	k.export()
}

// ExpiredKeyring gives the key an expiry in the past, and returns the path of a keyring
// that says so. Keyring, and secret files that were exported before, stay good.
func (k *Key) ExpiredKeyring() string {
	k.t.Helper()
	k.At(time.Now().AddDate(0, -6, 0)).GPG(nil, "--quick-set-expire", k.Fingerprint, "1d")
	path := filepath.Join(k.Home, "expired.asc")
	testenv.WriteFile(k.t, path, k.GPG(nil, "--armor", "--export"))
	return path
}
