package sumfile

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

var (
	sum    = sha512.Sum512([]byte("content"))
	digits = fmt.Sprintf("%x", sum)
)

func TestLineShapes(t *testing.T) {
	for _, text := range []string{
		digits + "  a b.sqfs\n",
		digits + " a b.sqfs",
		digits + "\t*a b.sqfs\r\n",
		"\uFEFF" + strings.ToUpper(digits) + "  ./a b.sqfs \n",
		"SHA512 (a b.sqfs) = " + digits + "\nBLAKE2B (a b.sqfs) = " + strings.Repeat("0", 128),
		"SHA2-512(./a b.sqfs)= " + digits,
		"# note\n" + digits + "  a b.sqfs\n" + digits + "  a b.sqfs\n" + digits + "  ../out\n" + digits + "  /etc/passwd\n",
	} {
		index, err := Parse([]byte(text), nil)
		if err != nil || !maps.Equal(index.Sums, map[string]Sum{"a b.sqfs": sum}) {
			t.Errorf("%q: got %v, %v", text, index, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                    "empty",
		digits[:64] + "  a":   "no SHA-512",
		"<!DOCTYPE html><p>x": "HTML",
		digits + "  a\n" + strings.Repeat("0", 128) + "  a": "twice",
	} {
		if _, err := Parse([]byte(text), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestOnlySignedTextIsTrusted(t *testing.T) {
	key := gnupg.NewKey(t)
	keyring, err := pgp.LoadKeyring(key.Keyring)
	testenv.Check(t, err)
	text := "# CURRENT: a-1 b-2\ncurrent:c-3\nSerial: 7\n" + digits + "  a-1.sqfs\n"
	forged := "Serial: 99\n" + digits + "  forged\n"
	signed := key.ClearSign([]byte(text), "--comment=Current: a-0", "--comment=Current: b-0")
	index, err := Parse([]byte(forged+string(signed)+forged+"Current: c-0\n"), keyring)
	testenv.Check(t, err)
	if len(index.Sums) != 1 || index.Serial != 7 || index.Signature.Signer != key.Fingerprint ||
		!slices.Equal(index.Current, []string{"a-1", "b-2", "c-3"}) || !slices.Equal(index.Hints, []string{"a-0", "b-0", "c-0"}) {
		t.Errorf("got %+v", index)
	}
	if _, err := Parse([]byte(text), keyring); !errors.Is(err, pgp.ErrUnsigned) {
		t.Errorf("unsigned: %v", err)
	}
}

func TestSavedIndexSuitsGnuPGAndCoreutils(t *testing.T) {
	key, dir := gnupg.NewKey(t), t.TempDir()
	signer, err := pgp.LoadSigner(t.Context(), key.SecretFile())
	testenv.Check(t, err)
	for serial, name := range []string{"a-1.sqfs", "sub/back\\slash\nand newline"} {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte("content"))
		index, err := Load(dir)
		testenv.Check(t, err)
		if index.Serial != uint64(serial) {
			t.Errorf("serial %d after %d saves", index.Serial, serial)
		}
		index.Sums[name], index.Current = sum, []string{"a-1"}
		index.Serial++
		text, err := index.Marshal(t.Context(), signer)
		testenv.Check(t, err)
		testenv.WriteFile(t, filepath.Join(dir, Name), text)
	}
	key.GPG(nil, "--verify", filepath.Join(dir, Name))
	t.Chdir(dir)
	if out := testenv.Run(t, "sha512sum", "--check", Name); strings.Count(out, ": OK") != 2 {
		t.Errorf("sha512sum: %s", out)
	}
	index, err := Load(dir)
	testenv.Check(t, err)
	testenv.Check(t, index.Check("sub/back\\slash\nand newline", []byte("content")))
	if !slices.Equal(index.Hints, index.Current) {
		t.Errorf("the comment is missing: %+v", index)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("Current: a-1\nHistory: a 0 1\nSerial: 3\n" + digits + " *./a-1.sqfs\n\\SHA512 (b\\n) = " + digits))
	f.Add([]byte("-----BEGIN PGP SIGNED MESSAGE-----\n\n" + digits + "  a\n-----BEGIN PGP SIGNATURE-----\n\nAAAA\n-----END PGP SIGNATURE-----"))
	f.Fuzz(func(t *testing.T, data []byte) {
		index, err := Parse(data, nil)
		if err != nil {
			return
		}
		for name := range index.Sums {
			if !filepath.IsLocal(name) {
				t.Errorf("%q leaves the mirror", name)
			}
		}
	})
}
