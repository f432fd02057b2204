package publish

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxSignatureSize bounds a detached signature, and a file of keys.
const maxSignatureSize = 16 << 20

// sign returns the step that makes the signed index current. own is nil for sha512sum.txt.
func (j *Job) sign(ctx context.Context, own *DetachedIndex) (commit func(context.Context) error, err error) {
	if own != nil {
		signature, err := j.signDetached(ctx, own)
		return func(context.Context) error { return own.Commit(signature) }, err
	}
	j.Index.Serial++
	text, err := j.Index.Marshal(ctx, j.Signer)
	if err != nil {
		return nil, err
	}
	j.warnOfLostSigners(j.signature)
	index, err := j.AddText(sumfile.Name, asIndex, text)
	if err != nil {
		return nil, err
	}
	return index.draft.Commit, nil
}

func (j *Job) signDetached(ctx context.Context, own *DetachedIndex) ([]byte, error) {
	published, err := ReadFile(ctx, j.Mirror, own.SignatureName, maxSignatureSize)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, err
	case j.Signer != nil:
		j.warnOfLostSigners(published)
		return j.Signer.WithLifetime(j.ValidFor).DetachSign(ctx, own.Text)
	case j.ValidFor > 0:
		return nil, usage("%s has no room for an expiry, so its signature carries it: --valid-for needs --sign-key", own.Name)
	case own.Signature == nil && len(published) > 0:
		return nil, j.errUnsigning(own.Name)
	}
	return own.Signature, nil
}

func (j *Job) warnOfLostSigners(published []byte) {
	if j.Signer == nil {
		return
	}
	if lost := j.Signer.Lacks(published); len(lost) > 0 {
		j.Log.Warn(fmt.Sprintf("%s was signed by key %s and no longer is, so clients that have only that key stop updating; to change keys, give --sign-key for both until every client has the new one",
			j.Mirror, strings.Join(lost, " and ")))
	}
}

// stageKeys publishes the signers' public keys, from which clients learn of a new
// expiry, subkey or revocation.
func (j *Job) stageKeys(ctx context.Context) error {
	if j.Signer == nil {
		return nil
	}
	published, _ := ReadFile(ctx, j.Mirror, pgp.KeyFileName, maxSignatureSize)
	keys, err := j.Signer.KeyFile(published)
	if err == nil && !bytes.Equal(published, keys) {
		_, err = j.AddText(pgp.KeyFileName, Unlisted, keys)
	}
	return err
}
