package pgp

import (
	"bytes"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/text/encoding/unicode"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
)

const text = "first line\n- dashed\nlast line"

func tempFile(t *testing.T, parts ...[]byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key.asc")
	testenv.WriteFile(t, path, slices.Concat(parts...))
	return path
}

func verify(keyring string, signed []byte) (Signature, error) {
	keys, err := LoadKeyring(keyring)
	if err != nil {
		return Signature{}, err
	}
	parsed, err := ParseCleartext(signed)
	if err != nil {
		return Signature{}, err
	}
	signature, err := keys.Verify(parsed)
	if err == nil && string(parsed.Text) != text {
		err = errors.New("accepted other text: " + string(parsed.Text))
	}
	return signature, err
}

func replace(data []byte, from, to string) []byte {
	return bytes.ReplaceAll(data, []byte(from), []byte(to))
}

func utf16(data []byte) []byte {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(data)
	return encoded
}

func TestClearsignedByGnuPG(t *testing.T) {
	key, other := gnupg.New(t, gnupg.Options{Algorithm: "rsa2048"}), gnupg.NewKey(t)
	when := time.Now().Add(-time.Hour).Truncate(time.Second)
	good := key.At(when).ClearSign([]byte(text+"\n"), "--comment=one", "--comment=two")
	foreign := other.ClearSign([]byte(text + "\n"))
	other.GPG(testenv.ReadFile(t, key.SecretFile()), "--import")
	for name, test := range map[string]struct {
		signed []byte
		want   error
	}{
		"plain":              {good, nil},
		"CRLF":               {replace(good, "\n", "\r\n"), nil},
		"trailing spaces":    {replace(good, "\n", " \t\n"), nil},
		"UTF-16":             {utf16(good), nil},
		"text around":        {slices.Concat([]byte("forged\n"), good, []byte("forged\n")), nil},
		"message comment":    {replace(good, "Hash:", "Comment: x\nHash:"), nil},
		"edited comment":     {replace(good, "Comment: one", "Comment: 1"), nil},
		"second signer":      {other.At(when).ClearSign([]byte(text+"\n"), "-u", other.Fingerprint, "-u", key.Fingerprint), nil},
		"edited text":        {replace(good, "first", "1st"), ErrBadSignature},
		"SHA-1":              {key.ClearSign([]byte(text+"\n"), "--digest-algo=SHA1"), ErrBadSignature},
		"cut in signature":   {good[:len(good)-60], ErrBadSignature},
		"cut in text":        {good[:70], ErrUnsigned},
		"stripped":           {[]byte(text), ErrUnsigned},
		"foreign":            {foreign, ErrForeignKey},
		"foreign, then good": {slices.Concat(foreign, good), ErrForeignKey},
		"expired signature":  {key.At(when.AddDate(0, -1, 0)).ClearSign([]byte(text+"\n"), "--default-sig-expire=1d"), ErrExpired},
	} {
		got, err := verify(key.Keyring, test.signed)
		if !errors.Is(err, test.want) || (err == nil && (got.Signer != key.Fingerprint || !got.Time.Equal(when))) {
			t.Errorf("%s: got %v, %v; want %v", name, got, err, test.want)
		}
	}
}

func TestSignerWithFastClock(t *testing.T) {
	key := gnupg.NewKey(t)
	_, err := verify(key.Keyring, key.At(time.Now().Add(time.Hour)).ClearSign([]byte(text)))
	testenv.Check(t, err)
	_, err = verify(key.Keyring, key.At(time.Now().AddDate(0, 1, 0)).ClearSign([]byte(text)))
	if err == nil || !strings.Contains(err.Error(), "clock") {
		t.Errorf("a signature of next month: %v", err)
	}
}

func TestKeyringsAsPeopleSaveThem(t *testing.T) {
	key, other := gnupg.NewKey(t), gnupg.NewKey(t)
	signed, armored := key.ClearSign([]byte(text)), testenv.ReadFile(t, key.Keyring)
	for name, test := range map[string]struct{ path, want string }{
		"binary":       {tempFile(t, other.GPG(nil, "--export"), key.GPG(nil, "--export")), ""},
		"concatenated": {tempFile(t, testenv.ReadFile(t, other.Keyring), []byte("and\n"), armored), ""},
		"Windows":      {tempFile(t, utf16(replace(armored, "\n", "\r\n"))), ""},
		"from the web": {tempFile(t, replace(armored, " ", "\u00a0")), ""},
		"indented":     {tempFile(t, replace(armored, "\n", " \n    ")), ""},
		"empty":        {tempFile(t), "is empty"},
		"missing":      {filepath.Join(key.Home, "none"), "is unreadable: no such file"},
		"directory":    {key.Home, "is unreadable: is a directory"},
		"keybox":       {filepath.Join(key.Home, "pubring.kbx"), ""},
		"cut short":    {tempFile(t, armored[:200]), "cut short"},
		"web page":     {tempFile(t, []byte("<html>")), "no usable OpenPGP key"},
	} {
		_, err := verify(test.path, signed)
		if (err == nil) != (test.want == "") || (err != nil && !strings.Contains(err.Error(), test.want)) {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
}

func TestExpiryAndRevocation(t *testing.T) {
	key := gnupg.New(t, gnupg.Options{Expired: true})
	signed, expired := key.ClearSign([]byte(text)), testenv.ReadFile(t, key.Keyring)
	key.Extend()
	extended := testenv.ReadFile(t, key.Keyring)
	key.Revoke()
	for name, test := range map[string]struct {
		path string
		want error
	}{
		"expired":              {tempFile(t, expired), ErrExpired},
		"both copies":          {tempFile(t, expired, extended), nil},
		"revoked":              {key.Keyring, ErrRevoked},
		"good and revoked":     {tempFile(t, extended, testenv.ReadFile(t, key.Keyring)), ErrRevoked},
		"appended certificate": {tempFile(t, extended, key.RevocationCertificate()), ErrRevoked},
	} {
		if _, err := verify(test.path, signed); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func TestExpiredGentooKeyNamesItsPackage(t *testing.T) {
	primary := &packet.PublicKey{Fingerprint: []byte("\xDC\xD0\x5B\x71\xEA\xB9\x41\x99\x52\x7F\x44\xAC\xDB\x6B\x8C\x1F\x96\xD8\xBF\x6D")}
	err := new(Keyring).explain(pgperrors.ErrKeyExpired, openpgp.Key{Entity: &openpgp.Entity{PrimaryKey: primary}}, new(packet.Signature))
	if !strings.Contains(err.Error(), "sec-keys/openpgp-keys-gentoo-release") {
		t.Error(err)
	}
}

func TestGnuPGAcceptsOurSignatures(t *testing.T) {
	key := gnupg.NewKey(t)
	t.Setenv("GNUPGHOME", key.Home)
	secret, public, err := GenerateKey("Generated")
	testenv.Check(t, err)
	key.GPG(public, "--import")
	keyring := tempFile(t, public, testenv.ReadFile(t, key.Keyring))
	keys, err := LoadKeyring(keyring)
	testenv.Check(t, err)
	for _, name := range []string{key.Fingerprint, key.SecretFile(), tempFile(t, secret)} {
		signer, err := LoadSigner(t.Context(), name)
		testenv.Check(t, err)
		signed, err := signer.ClearSign(t.Context(), []byte(text+"\n"), "a hint")
		testenv.Check(t, err)
		if got := key.GPG(signed, "--decrypt"); string(got) != text+"\n" || !bytes.Contains(signed, []byte("\nComment: a hint\n")) {
			t.Errorf("%s: gpg read %q from\n%s", name, got, signed)
		}
		_, err = verify(keyring, signed)
		testenv.Check(t, err)

		detached, err := signer.DetachSign(t.Context(), []byte(text))
		testenv.Check(t, err)
		key.GPG([]byte(text), "--verify", tempFile(t, detached), "-")
		_, err = keys.VerifyDetached([]byte(text), detached)
		testenv.Check(t, err)
		if _, err := keys.VerifyDetached([]byte(text+"!"), detached); !errors.Is(err, ErrBadSignature) {
			t.Errorf("%s: other data: %v", name, err)
		}
	}
	for name, want := range map[string]string{key.Keyring: "no secret key", "nobody": "gpg cannot sign", "none.asc": "unreadable"} {
		if _, err := LoadSigner(t.Context(), name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}

func FuzzKeyringAndMessage(f *testing.F) {
	secret, public, err := GenerateKey("Fuzz")
	testenv.Check(f, err)
	keys, err := parseKeys(secret)
	testenv.Check(f, err)
	signed, err := (&Signer{keys: []*signingKey{{entity: keys[0]}}}).ClearSign(f.Context(), []byte(text), "hint")
	testenv.Check(f, err)
	binary, err := dearmor(public)
	testenv.Check(f, err)
	f.Add(public, signed)
	f.Add(binary[0], signed)
	f.Fuzz(func(t *testing.T, keyFile, message []byte) {
		keys, keyErr := parseKeys(keyFile)
		parsed, err := ParseCleartext(message)
		if keyErr != nil || err != nil {
			return
		}
		if _, err := (&Keyring{keys: keys}).Verify(parsed); err == nil && string(parsed.Text) != text {
			t.Errorf("accepted %q", parsed.Text)
		}
	})
}
