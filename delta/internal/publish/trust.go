package publish

import (
	"context"
	"errors"
	"fmt"

	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// readIndex checks no signature yet.
func (j *Job) readIndex(ctx context.Context) (err error) {
	j.Index = sumfile.New()
	if j.IndexText, err = readOptional(ctx, j.Mirror, sumfile.Name, sumfile.MaxSize); j.IndexText == nil || err != nil {
		return err
	}
	if j.Index, err = sumfile.Parse(j.IndexText, nil); err != nil {
		return fmt.Errorf("%s: %w", Locate(j.Mirror, sumfile.Name), err)
	}
	if j.Index.Signed {
		j.signature = j.IndexText
	}
	return nil
}

// authenticate lets a publisher with keys build only on what one of them has signed. Anybody
// who can write to the mirror could otherwise have a forgery signed.
func (j *Job) authenticate(ctx context.Context, own holding) error {
	if index := own.Traits().OwnIndex; index.Name != "" {
		return j.authenticateOwn(ctx, index)
	}
	switch {
	case j.Signer == nil && j.signature != nil:
		return j.errUnsigning(sumfile.Name)
	case j.IndexText == nil && len(own.repositories) > 0:
		j.Unvouched("the " + own.name() + " repository in " + j.Mirror.String())
	case j.IndexText != nil && !j.hasSigned(j.IndexText):
		j.Unvouched(Locate(j.Mirror, sumfile.Name))
	}
	return nil
}

func (j *Job) authenticateOwn(ctx context.Context, own OwnIndex) error {
	text, errText := readOptional(ctx, j.Mirror, own.Name, sumfile.MaxSize)
	signature, errSignature := readOptional(ctx, j.Mirror, own.Signature, maxSignatureSize)
	notes, errNotes := readOptional(ctx, j.Mirror, own.Notes, sumfile.MaxSize)
	if err := errors.Join(errText, errSignature, errNotes); err != nil {
		return err
	}
	j.Index, j.IndexText, j.signature = sumfile.New(), text, signature
	if signed, err := pgp.ParseCleartext(notes); err == nil {
		j.Index.Notes = sumfile.ParseNotes(signed.Text)
	}
	if text == nil && notes != nil {
		j.IndexIsLost(own.Name)
	} else if text != nil && j.Signer != nil && !j.Signer.HasSignedDetached(text, signature) {
		j.Unvouched(Locate(j.Mirror, own.Name))
	} else if notes != nil && !j.hasSigned(notes) {
		j.Unvouched(Locate(j.Mirror, own.Notes))
	}
	return nil
}

func (j *Job) hasSigned(text []byte) bool {
	signed, err := pgp.ParseCleartext(text)
	return err == nil && j.Signer != nil && j.Signer.HasSigned(signed)
}

// IndexIsLost refuses to start afresh in a mirror that has published versions, unless the
// request accepts that. Nothing would keep those from being changed or removed.
func (j *Job) IndexIsLost(name string) {
	j.refuse(ForeignIndex, nil, fmt.Sprintf("%s has published versions, but %s is missing or does not list them", j.Mirror, name), "restore that file")
}

// Unvouched refuses to sign for something on the mirror that no given key has signed, unless
// the request accepts that. A format calls it from [Publisher.Plan].
func (j *Job) Unvouched(what string) {
	if j.Signer != nil && j.refusal() == nil {
		j.refuse(ForeignIndex, nil, what+" is not signed by a given key, so somebody else may have written it",
			"give --sign-key for the key that signed the mirror too, restore the mirror")
	}
}
