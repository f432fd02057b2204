package pgp

import (
	"bytes"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

func packetsOf(t *testing.T, data []byte) (packets []*packet.OpaquePacket) {
	t.Helper()
	reader := packet.NewOpaqueReader(bytes.NewReader(data))
	for raw, err := reader.Next(); err == nil; raw, err = reader.Next() {
		packets = append(packets, raw)
	}
	return packets
}

func join(t *testing.T, packets ...*packet.OpaquePacket) []byte {
	t.Helper()
	var data bytes.Buffer
	for _, raw := range packets {
		testenv.Check(t, raw.Serialize(&data))
	}
	return data.Bytes()
}

func spoiled(raw *packet.OpaquePacket) *packet.OpaquePacket {
	contents := bytes.Clone(raw.Contents)
	contents[len(contents)-1] ^= 1
	return &packet.OpaquePacket{Tag: raw.Tag, Contents: contents}
}

func TestOnlyWhatThePrimaryKeySignedCounts(t *testing.T) {
	key, other := gnupg.NewKey(t), gnupg.NewKey(t)
	signed, armored := key.ClearSign([]byte(text)), testenv.ReadFile(t, key.Keyring)
	p, q := packetsOf(t, key.GPG(nil, "--export")), packetsOf(t, other.GPG(nil, "--export"))
	primary, name, self, subkey, binding := p[0], p[1], p[2], p[3], p[4]
	certificate, err := dearmor(key.RevocationCertificate())
	testenv.Check(t, err)
	revocation := packetsOf(t, certificate[0])[0]
	garbage := &packet.OpaquePacket{Tag: tagSignature, Contents: []byte{3, 5, 0x10}}
	for what, test := range map[string]struct {
		file []byte
		good bool
	}{
		"a bad self-signature beside a good one": {join(t, primary, name, spoiled(self), self, subkey, binding), true},
		"a bad binding beside a good one":        {join(t, primary, name, self, subkey, binding, spoiled(binding)), true},
		"an unbound subkey beside a good one":    {join(t, primary, name, self, q[3], subkey, binding), true},
		"an unreadable signature":                {join(t, primary, name, garbage, self, subkey, binding), true},
		"a misplaced signature":                  {join(t, primary, name, binding, self, subkey, self, binding), true},
		"a forged revocation":                    {join(t, primary, spoiled(revocation), name, self, subkey, binding), true},
		"a bad key before":                       {join(t, q[0], q[1], spoiled(q[2]), primary, name, self, subkey, binding), true},
		"the subkey in a second copy":            {join(t, primary, name, self, primary, subkey, binding), true},
		"a cut block before":                     {slices.Concat(armored[:200], []byte("\n"), armored), true},
		"armor without its empty line":           {replace(armored, "\n\n", "\n"), true},
		"no good self-signature":                 {join(t, primary, name, spoiled(self), subkey, binding), false},
		"no good binding":                        {join(t, primary, name, self, subkey, spoiled(binding)), false},
		"the subkey under another key":           {join(t, q[0], q[1], q[2], subkey, binding), false},
		"a revocation before its key":            {join(t, revocation, primary, name, self, subkey, binding), false},
	} {
		if _, err := verify(tempFile(t, test.file), signed); (err == nil) != test.good {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func TestKeyFromTheFutureIsNotCalledExpired(t *testing.T) {
	key := gnupg.NewKey(t)
	keys, err := LoadKeyring(key.Keyring)
	testenv.Check(t, err)
	signed, err := ParseCleartext(key.ClearSign([]byte(text)))
	testenv.Check(t, err)
	keys.clock = time.Unix(1, 0)
	if _, err := keys.Verify(signed); err == nil || errors.Is(err, ErrExpired) || !strings.Contains(err.Error(), "clock") {
		t.Errorf("under a clock that was never set: %v", err)
	}
	key.At(time.Now().Add(time.Hour)).GPG(nil, "--quick-set-expire", key.Fingerprint, "2y")
	_, err = verify(tempFile(t, key.GPG(nil, "--export")), key.At(time.Now().Add(-time.Hour)).ClearSign([]byte(text), "--ignore-time-conflict"))
	testenv.Check(t, err)
}

func TestGentoosRealKeys(t *testing.T) {
	dir := testenv.Vectors(t, "..", "cases", "gentoo", "real")
	manifest, err := ParseCleartext(testenv.ReadFile(t, filepath.Join(dir, "top-Manifest-20251127.asc")))
	testenv.Check(t, err)
	load := func(name string, count int) *Keyring {
		keys, err := LoadKeyring(filepath.Join(dir, name))
		if testenv.Check(t, err); len(keys.keys) != count {
			t.Errorf("%s has %d keys, want %d", name, len(keys.keys), count)
		}
		keys.clock = time.Date(2025, 11, 28, 0, 0, 0, 0, time.UTC)
		return keys
	}
	recent, old := load("lxc-ci-gentoo-keys.asc", 2), load("image-bootstrap-four-keys-2019.asc", 4)
	if _, err := old.Verify(manifest); !errors.Is(err, ErrExpired) {
		t.Errorf("the keys of 2019 give %v", err)
	}
	_, err = old.Refresh(testenv.ReadFile(t, recent.path), t.TempDir())
	testenv.Check(t, err)
	for _, keys := range []*Keyring{recent, old} {
		if signature, err := keys.Verify(manifest); err != nil || signature.Signer != gentooSnapshotKey {
			t.Errorf("%s: %+v, %v", keys.path, signature, err)
		}
	}
	if got := old.Addresses(gentooSnapshotKey); len(got) == 0 || got[0].String() != "infrastructure@gentoo.org" {
		t.Errorf("the addresses are %v", got)
	}
}

func TestRefreshAddsSubkeysAndNeverUndoesARevocation(t *testing.T) {
	key, other, saved := gnupg.NewKey(t), gnupg.NewKey(t), t.TempDir()
	path, byOld, foreign := tempFile(t, key.GPG(nil, "--export")), key.ClearSign([]byte(text)), other.ClearSign([]byte(text))
	// Each step loads the original file, so what it knows of earlier ones was saved.
	expect := func(update, signed []byte, changes int, want error) {
		t.Helper()
		keys, err := LoadKeyring(path)
		testenv.Check(t, errors.Join(err, keys.Recall(saved)))
		changed, err := keys.Refresh(update, saved)
		testenv.Check(t, err)
		parsed, err := ParseCleartext(signed)
		testenv.Check(t, err)
		if _, err := keys.Verify(parsed); !errors.Is(err, want) || len(changed) != changes {
			t.Errorf("got %v after %d changes, want %v after %d", err, len(changed), want, changes)
		}
	}
	expect(other.GPG(nil, "--export"), foreign, 0, ErrForeignKey)
	key.GPG(nil, "--quick-add-key", key.Fingerprint, "ed25519", "sign", "never")
	byNew, withBoth := key.ClearSign([]byte(text)), key.GPG(nil, "--export")
	expect(nil, byNew, 0, ErrForeignKey)
	expect(withBoth, byNew, 1, nil)
	expect(withBoth, byNew, 0, nil)
	key.GPG([]byte("key 1\nrevkey\ny\n1\n\ny\nsave\n"), "--command-fd=0", "--edit-key", key.Fingerprint)
	expect(key.GPG(nil, "--export"), byOld, 1, ErrRevoked)
	expect(withBoth, byOld, 0, ErrRevoked)
	expect(nil, byNew, 0, nil)
	expect(key.RevocationCertificate(), byNew, 1, ErrRevoked)
	expect(withBoth, byNew, 0, ErrRevoked)
}

func TestLookupAgreesWithGnuPG(t *testing.T) {
	key := gnupg.New(t, gnupg.Options{Address: "Joe.Doe@Mirror.INVALID"})
	keys, err := LoadKeyring(key.Keyring)
	testenv.Check(t, err)
	dirs, name := keys.Addresses("")[0].Lookup()
	want := []string{
		"https://openpgpkey.mirror.invalid/.well-known/openpgpkey/mirror.invalid/hu?l=Joe.Doe",
		"https://mirror.invalid/.well-known/openpgpkey/hu?l=Joe.Doe",
	}
	if listing := key.GPG(nil, "--with-wkd-hash", "--list-keys"); !slices.Equal(dirs, want) || !bytes.Contains(listing, []byte(" "+name+"@")) {
		t.Errorf("got %v and %s; gpg lists\n%s", dirs, name, listing)
	}
}
