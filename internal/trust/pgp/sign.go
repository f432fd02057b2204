package pgp

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

var signingConfig = &packet.Config{DefaultHash: crypto.SHA512, Algorithm: packet.PubKeyAlgoEdDSA}

// Signer signs with a key from a file, or through the user's gpg.
type Signer struct {
	name string
	// key is nil when gpg signs.
	key *openpgp.Entity
}

// LoadSigner takes the path of a secret key without a passphrase, or else
// whatever names a secret key to gpg: a fingerprint, key ID or user ID.
func LoadSigner(ctx context.Context, name string) (*Signer, error) {
	s := &Signer{name: name}
	if !isKeyFile(name) {
		_, err := s.gpg(ctx, nil, "--list-secret-keys", "--", name)
		if err != nil {
			return nil, fmt.Errorf("%w, and no file has that name", err)
		}
		return s, nil
	}
	keys, err := loadKeys(name)
	if err != nil {
		return nil, fmt.Errorf("signing key %s %w", name, err)
	}
	problem := "holds no key that can sign: it has expired or is revoked"
	for _, entity := range keys {
		switch key, ok := entity.SigningKey(time.Now()); {
		case !ok:
		case key.PrivateKey == nil || key.PrivateKey.Dummy():
			problem = "holds no secret key: write one with gpg --export-secret-keys"
		case key.PrivateKey.Encrypted:
			problem = "needs a passphrase: import it into gpg and give its fingerprint instead"
		default:
			s.key = entity
			return s, nil
		}
	}
	return nil, fmt.Errorf("signing key %s %s", name, problem)
}

func isKeyFile(name string) bool {
	_, err := os.Stat(name)
	return err == nil || strings.Contains(name, "/") || slices.Contains([]string{".asc", ".gpg", ".key", ".pgp"}, filepath.Ext(name))
}

// DetachSign returns an armored signature over data.
func (s *Signer) DetachSign(ctx context.Context, data []byte) ([]byte, error) {
	if s.key == nil {
		return s.gpgSign(ctx, data, "--detach-sign")
	}
	var signature bytes.Buffer
	if err := openpgp.DetachSign(&signature, s.key, bytes.NewReader(data), signingConfig); err != nil {
		return nil, fmt.Errorf("sign with %s: %w", s.name, err)
	}
	return enarmor(openpgp.SignatureType, "", signature.Bytes())
}

// ClearSign returns text with a signature around it. A comment, of one line, goes
// into the signature's armor, where it is not signed.
func (s *Signer) ClearSign(ctx context.Context, text []byte, comment string) ([]byte, error) {
	signed, err := s.clearSign(ctx, text)
	if err != nil {
		return nil, err
	}
	parsed, err := ParseCleartext(signed)
	if err != nil || !parsed.Signed() {
		return nil, fmt.Errorf("sign with %s: the result is no clearsigned text", s.name)
	}
	signature, err := enarmor(openpgp.SignatureType, comment, parsed.signature)
	return append(signed[:bytes.LastIndex(signed, []byte(beginSignature))], signature...), err
}

func (s *Signer) clearSign(ctx context.Context, text []byte) ([]byte, error) {
	if s.key == nil {
		return s.gpgSign(ctx, text, "--clearsign")
	}
	key, ok := s.key.SigningKey(time.Now())
	if !ok {
		return nil, fmt.Errorf("signing key %s has %w", s.name, ErrExpired)
	}
	var signed bytes.Buffer
	w, err := clearsign.Encode(&signed, key.PrivateKey, signingConfig)
	if err == nil {
		err = writeAndClose(w, bytes.TrimSuffix(text, []byte("\n")))
	}
	if err != nil {
		return nil, fmt.Errorf("sign with %s: %w", s.name, err)
	}
	return signed.Bytes(), nil
}

func (s *Signer) gpgSign(ctx context.Context, data []byte, mode string) ([]byte, error) {
	return s.gpg(ctx, data, "--armor", "--digest-algo=SHA512", "--local-user="+s.name, "--output=-", mode)
}

func (s *Signer) gpg(ctx context.Context, input []byte, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, "gpg", append([]string{"--batch"}, args...)...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		lines := strings.Split(strings.TrimSpace(string(exit.Stderr)), "\n")
		err = errors.New(textfile.Printable(strings.TrimPrefix(lines[len(lines)-1], "gpg: ")))
	}
	if err != nil {
		return nil, fmt.Errorf("gpg cannot sign with key %q (%w)", s.name, err)
	}
	return out, nil
}

// enarmor writes the checksum line, without which GnuPG 2.2 misreads some blocks.
func enarmor(kind, comment string, packets []byte) ([]byte, error) {
	headers := map[string]string{}
	if comment != "" {
		headers["Comment"] = comment
	}
	var out bytes.Buffer
	w, err := armor.EncodeWithChecksumOption(&out, kind, headers, true)
	if err == nil {
		err = writeAndClose(w, packets)
	}
	return append(out.Bytes(), '\n'), err
}

func writeAndClose(w io.WriteCloser, data []byte) error {
	_, err := w.Write(data)
	return errors.Join(err, w.Close())
}
