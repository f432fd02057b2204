package pgp

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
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

// signingKey signs with a key from a file, or through the user's gpg.
type signingKey struct {
	name   string
	entity *openpgp.Entity
	// viaGPG is set when entity is only the public half.
	viaGPG bool
}

func loadSigningKey(ctx context.Context, name string) (*signingKey, error) {
	k := &signingKey{name: name, viaGPG: !isKeyFile(name)}
	if k.viaGPG {
		return k, k.exportFromGPG(ctx)
	}
	keys, err := (&KeyFile{Path: name}).keys()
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
			k.entity = entity
			return k, nil
		}
	}
	return nil, fmt.Errorf("signing key %s %s", name, problem)
}

var primaryFingerprint = regexp.MustCompile(`(?m)^sec:[^erd:]*:.*\nfpr:+([0-9A-F]+):`)

// exportFromGPG finds the first usable secret key of that name, as gpg does when it signs.
func (k *signingKey) exportFromGPG(ctx context.Context) error {
	listing, err := k.gpg(ctx, nil, "--with-colons", "--list-secret-keys", "--", k.name)
	if err != nil {
		return fmt.Errorf("%w, and no file has that name", err)
	}
	found := primaryFingerprint.FindSubmatch(listing)
	if found == nil {
		return fmt.Errorf("gpg cannot sign with key %q: it has expired or is revoked", k.name)
	}
	exported, err := k.gpg(ctx, nil, "--export-options=export-minimal", "--export", string(found[1]))
	if err != nil {
		return err
	}
	keys, err := parseKeys(exported)
	if err != nil {
		return fmt.Errorf("gpg's key %q %w", k.name, err)
	}
	k.entity = keys[0]
	return nil
}

func isKeyFile(name string) bool {
	_, err := os.Stat(name)
	return err == nil || strings.Contains(name, "/") || slices.Contains([]string{".asc", ".gpg", ".key", ".pgp"}, filepath.Ext(name))
}

// detachSign returns the packet of a signature, which expires unless lifetime is zero.
func (k *signingKey) detachSign(ctx context.Context, data []byte, lifetime time.Duration) ([]byte, error) {
	config := *signingConfig
	config.SigLifetimeSecs = uint32(min(math.Ceil(lifetime.Seconds()), math.MaxInt32))
	if k.viaGPG && lifetime > 0 {
		return k.gpgSign(ctx, data, "--no-armor", fmt.Sprint("--default-sig-expire=seconds=", config.SigLifetimeSecs), "--detach-sign")
	} else if k.viaGPG {
		return k.gpgSign(ctx, data, "--no-armor", "--detach-sign")
	}
	var signature bytes.Buffer
	if err := openpgp.DetachSign(&signature, k.entity, bytes.NewReader(data), &config); err != nil {
		return nil, fmt.Errorf("sign with %s: %w", k.name, err)
	}
	return signature.Bytes(), nil
}

func (k *signingKey) clearSign(ctx context.Context, text []byte) ([]byte, error) {
	if k.viaGPG {
		return k.gpgSign(ctx, text, "--clearsign")
	}
	key, ok := k.entity.SigningKey(time.Now())
	if !ok {
		return nil, fmt.Errorf("signing key %s has %w", k.name, ErrExpired)
	}
	var signed bytes.Buffer
	w, err := clearsign.Encode(&signed, key.PrivateKey, signingConfig)
	if err == nil {
		err = writeAndClose(w, bytes.TrimSuffix(text, []byte("\n")))
	}
	if err != nil {
		return nil, fmt.Errorf("sign with %s: %w", k.name, err)
	}
	return signed.Bytes(), nil
}

func (k *signingKey) gpgSign(ctx context.Context, data []byte, mode ...string) ([]byte, error) {
	return k.gpg(ctx, data, append([]string{"--digest-algo=SHA512", "--local-user=" + k.name, "--output=-"}, mode...)...)
}

func (k *signingKey) gpg(ctx context.Context, input []byte, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, "gpg", append([]string{"--batch"}, args...)...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		lines := strings.Split(strings.TrimSpace(string(exit.Stderr)), "\n")
		err = errors.New(textfile.Printable(strings.TrimPrefix(lines[len(lines)-1], "gpg: ")))
	}
	if err != nil {
		return nil, fmt.Errorf("gpg cannot sign with key %q (%w)", k.name, err)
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
