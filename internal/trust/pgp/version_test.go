package pgp

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/testenv"
)

// GnuPG 2.5 made the files in testdata, with keys of the types ed25519/v5 and ed448.
func TestVersion5ByGnuPG(t *testing.T) {
	const keyring = "testdata/v5-key.asc"
	clearsigned := testenv.ReadFile(t, "testdata/v5-clearsigned.asc")
	for _, signed := range [][]byte{clearsigned, testenv.ReadFile(t, "testdata/v5-message.asc")} {
		if _, err := verify(keyring, signed); err != nil {
			t.Errorf("%v:\n%s", err, signed)
		}
	}
	if _, err := verify(keyring, replace(clearsigned, "first", "other")); !errors.Is(err, ErrBadSignature) {
		t.Errorf("edited: %v", err)
	}
	keys, err := LoadKeyring(keyring)
	testenv.Check(t, err)
	_, err = keys.VerifyDetached([]byte(text), testenv.ReadFile(t, "testdata/v5-detached.asc"))
	testenv.Check(t, err)
	if _, err := LoadKeyring("testdata/v5-ed448-key.asc"); err == nil || !strings.Contains(err.Error(), "Ed448") {
		t.Errorf("Ed448: %v", err)
	}
}

func keyOfVersion(t *testing.T, version int) (key *openpgp.Entity, secretFile string) {
	config := *signingConfig
	if version == 6 {
		config.V6Keys, config.Algorithm = true, packet.PubKeyAlgoEd25519
	}
	key, err := openpgp.NewEntity("test", "", "", &config)
	testenv.Check(t, err)
	if key.Subkeys = nil; version == 5 {
		key.PrimaryKey.UpgradeToV5()
		clear(key.Identities)
		testenv.Check(t, key.AddUserId("test", "", "", &config))
	}
	var packets bytes.Buffer
	testenv.Check(t, key.SerializePrivate(&packets, &config))
	return key, tempFile(t, packets.Bytes())
}

func TestKeysOfEveryVersionSignTogetherAndCanBeRevoked(t *testing.T) {
	var keys []*openpgp.Entity
	var secrets []string
	for version := 4; version <= 6; version++ {
		key, secret := keyOfVersion(t, version)
		keys, secrets = append(keys, key), append(secrets, secret)
	}
	signer, err := LoadSigner(t.Context(), secrets...)
	testenv.Check(t, err)
	clearsigned, err := signer.ClearSign(t.Context(), []byte(text), "")
	testenv.Check(t, err)
	detached, err := signer.DetachSign(t.Context(), []byte(text))
	testenv.Check(t, err)
	if !bytes.Contains(clearsigned, []byte("\nHash: SHA512\n")) {
		t.Errorf("GnuPG needs a Hash header:\n%s", clearsigned)
	}
	parsed, err := ParseCleartext(clearsigned)
	testenv.Check(t, err)
	edited, err := ParseCleartext(replace(clearsigned, "first", "other"))
	testenv.Check(t, err)
	for i, key := range keys {
		alone, err := LoadSigner(t.Context(), secrets[i])
		testenv.Check(t, err)
		if !alone.HasSigned(parsed) || alone.HasSigned(edited) || !alone.HasSignedDetached([]byte(text), detached) {
			t.Errorf("version %d does not tell its own signatures", 4+i)
		}
		publicFile := func() []byte {
			var packets bytes.Buffer
			testenv.Check(t, key.Serialize(&packets))
			return packets.Bytes()
		}
		path := tempFile(t, publicFile())
		if signature, err := verify(path, clearsigned); err != nil || signature.Signer != fingerprint(key) || key.PrimaryKey.Version != 4+i {
			t.Errorf("version %d: %+v, %v", 4+i, signature, err)
		}
		keyring, err := LoadKeyring(path)
		testenv.Check(t, err)
		_, err = keyring.VerifyDetached([]byte(text), detached)
		testenv.Check(t, err)

		testenv.Check(t, key.RevokeKey(packet.KeyCompromised, "", signingConfig))
		saved := t.TempDir()
		_, err = keyring.Refresh(publicFile(), saved)
		testenv.Check(t, err)
		keyring, err = LoadKeyring(path)
		testenv.Check(t, errors.Join(err, keyring.Recall(saved)))
		if _, err := keyring.VerifyDetached([]byte(text), detached); !errors.Is(err, ErrRevoked) {
			t.Errorf("version %d, revoked: %v", 4+i, err)
		}
	}
}
