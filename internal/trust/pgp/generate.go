package pgp

import (
	"bytes"
	"errors"
	"io/fs"
	"os"

	"github.com/ProtonMail/go-crypto/openpgp"
)

// GenerateKey returns a new Ed25519 key with no passphrase and no expiry, as an
// armored secret key for [LoadSigner] and a public one for [LoadKeyring].
func GenerateKey(userID string) (secret, public []byte, err error) {
	key, err := openpgp.NewEntity(userID, "", "", signingConfig)
	if err != nil {
		return nil, nil, err
	}
	key.Subkeys = nil // They are for encryption.
	var secretPackets, publicPackets bytes.Buffer
	if err := errors.Join(key.SerializePrivate(&secretPackets, signingConfig), key.Serialize(&publicPackets)); err != nil {
		return nil, nil, err
	}
	if secret, err = enarmor(openpgp.PrivateKeyType, "", secretPackets.Bytes()); err != nil {
		return nil, nil, err
	}
	public, err = enarmor(openpgp.PublicKeyType, "", publicPackets.Bytes())
	return secret, public, err
}

// WriteNewKey saves the two halves of a generated key. It replaces no file, and
// after an error leaves neither.
func WriteNewKey(secretPath, publicPath, userID string) error {
	secret, public, err := GenerateKey(userID)
	if err != nil {
		return err
	}
	if err := writeNew(secretPath, secret, 0o600); err != nil {
		return err
	}
	if err := writeNew(publicPath, public, 0o644); err != nil {
		return errors.Join(err, os.Remove(secretPath))
	}
	return nil
}

func writeNew(path string, data []byte, perm fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
