package pgp_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

func secretFinder(t *testing.T, key string) *pgp.SecretFinder {
	signer, err := pgp.LoadSigner(t.Context(), key)
	testenv.Check(t, err)
	finder, err := signer.SecretFinder()
	testenv.Check(t, err)
	return finder
}

// asPeopleKeepIt returns an armored key in the forms that need no knowledge of the secret.
func asPeopleKeepIt(armored, binary []byte) map[string][]byte {
	quoted, _ := json.Marshal(map[string]string{"key": string(armored)})
	wrapped := slices.Collect(slices.Chunk(base64.StdEncoding.AppendEncode(nil, armored), 76))
	return map[string][]byte{
		"armored":           armored,
		"binary":            binary,
		"in an archive":     slices.Concat(make([]byte, 509), binary, make([]byte, 512)),
		"CRLF":              bytes.ReplaceAll(armored, []byte("\n"), []byte("\r\n")),
		"indented in YAML":  append([]byte("key: |\n  "), bytes.ReplaceAll(armored, []byte("\n"), []byte("\n  "))...),
		"quoted in JSON":    quoted,
		"armored in base64": bytes.Join(wrapped, []byte("\n")),
		"binary in base64":  base64.StdEncoding.AppendEncode(nil, binary),
		"binary in hex":     fmt.Appendf(nil, "% x", binary),
		"UTF-16":            []byte("\xff\xfe" + strings.Join(strings.Split(string(armored), ""), "\x00") + "\x00"),
	}
}

func TestSecretKeyIsFoundInEveryEncodingAndThePublicOneInNone(t *testing.T) {
	key, other := gnupg.NewKey(t), gnupg.NewKey(t)
	t.Setenv("GNUPGHOME", key.Home)
	forms := func(key *gnupg.Key, export string) map[string][]byte {
		return asPeopleKeepIt(key.GPG(nil, "--armor", export), key.GPG(nil, export))
	}
	secret, public, foreign := forms(key, "--export-secret-keys"), forms(key, "--export"), forms(other, "--export-secret-keys")
	agentFiles, _ := filepath.Glob(filepath.Join(key.Home, "private-keys-v1.d", "*.key"))
	secret["of gpg's agent"] = testenv.ReadFile(t, agentFiles[0])
	for _, name := range []string{key.SecretFile(), key.Fingerprint} {
		finder := secretFinder(t, name)
		for form := range secret {
			if !finder.In(secret[form]) || finder.In(public[form]) || finder.In(foreign[form]) {
				t.Errorf("key %s, %s: secret %t, public %t, another %t", name, form, finder.In(secret[form]), finder.In(public[form]), finder.In(foreign[form]))
			}
		}
	}
}

func TestSecretIsFoundAtEveryOffsetAndNotInNoise(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, pgp.WriteNewKey(dir+"/secret", dir+"/public", "Test"))
	finder, armored := secretFinder(t, dir+"/secret"), testenv.ReadFile(t, dir+"/secret")
	for offset := range 24 {
		shifted := append(bytes.Repeat([]byte("#"), offset), armored...)
		for _, text := range [][]byte{shifted, fmt.Appendf(nil, "%x", shifted), base64.StdEncoding.AppendEncode([]byte("KEY="), shifted)} {
			if !finder.In(text) {
				t.Errorf("missed at offset %d in %.20q", offset, text)
			}
		}
	}
	noise := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	if finder.In(noise) || finder.In(fmt.Appendf(nil, "% x", noise)) || finder.In(make([]byte, 4096)) {
		t.Error("found in noise")
	}
}
