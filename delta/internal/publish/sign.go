package publish

import (
	"bytes"
	"context"
	"fmt"
	"strings"

	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxSignatureSize bounds a detached signature, and a file of keys.
const maxSignatureSize = 16 << 20

// sign returns the step that makes the signed index current. index is nil for sha512sum.txt.
func (j *Job) sign(ctx context.Context, index func() DetachedIndex) (commit func(context.Context) error, err error) {
	if index != nil {
		own := index()
		signature, err := j.signDetached(ctx, own)
		return func(context.Context) error { return own.Commit(signature) }, err
	}
	j.Index.Serial++
	text, err := j.Index.Marshal(ctx, j.Signer)
	if err != nil {
		return nil, err
	}
	j.warnOfLostSigners(j.signature)
	staged, err := j.AddText(sumfile.Name, asIndex, text)
	if err != nil {
		return nil, err
	}
	return staged.draft.Commit, nil
}

// signDetached also stages the notes, for which such an index has no room.
func (j *Job) signDetached(ctx context.Context, own DetachedIndex) (signature []byte, err error) {
	names, notes := j.publisher.Traits().OwnIndex, j.Index.Notes.Text()
	switch signature = own.Signature; {
	case j.Signer != nil:
		j.warnOfLostSigners(j.signature)
		if signature, err = j.Signer.WithLifetime(j.validFor()).DetachSign(ctx, own.Text); err == nil {
			notes, err = j.Signer.ClearSign(ctx, notes, "")
		}
	case j.validFor() > 0:
		err = usage("%s has no room for an expiry, so its signature carries it: --valid-for needs --sign-key", names.Name)
	case signature == nil && len(j.signature) > 0:
		err = j.errUnsigning(names.Name)
	}
	if err == nil {
		_, err = j.AddText(names.Notes, Trailing, notes)
	}
	return signature, err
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
	j.Need(pgp.KeyFileName)
	published, _ := ReadFile(ctx, j.Mirror, pgp.KeyFileName, maxSignatureSize)
	keys, err := j.Signer.KeyFile(published)
	if err == nil && !bytes.Equal(published, keys) {
		_, err = j.AddText(pgp.KeyFileName, Unlisted, keys)
	}
	return err
}
