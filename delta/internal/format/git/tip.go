package git

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// maxTags bounds a chain of tags that point to tags.
const maxTags = 8

// tip is what a reference points to: a commit, perhaps through tags. It never changes.
type tip struct {
	id, commitID gitobject.ID
	tags         []gitobject.Tag
	commit       gitobject.Commit
	// objects has the tags and then the commit as git stores them, and names their names.
	objects []gitobject.Object
	names   []gitobject.ID
}

// newTip follows id to a commit. find must return the object that has the name.
func newTip(id gitobject.ID, find func(gitobject.ID) (gitobject.Object, error)) (*tip, error) {
	t := &tip{id: id}
	for len(t.tags) <= maxTags {
		o, err := find(id)
		if err != nil {
			return nil, err
		}
		t.objects, t.names = append(t.objects, o), append(t.names, id)
		switch o.Type {
		case gitobject.CommitType:
			t.commitID = id
			t.commit, err = gitobject.ParseCommit(id.Algorithm, o.Data)
			return t, err
		case gitobject.TagType:
			tag, err := gitobject.ParseTag(id.Algorithm, o.Data)
			if err != nil {
				return nil, err
			}
			t.tags, id = append(t.tags, tag), tag.Target
		default:
			return nil, fmt.Errorf("the reference leads to the %s %s, and not to a commit", o.Type, id)
		}
	}
	return nil, gitobject.Invalid("the reference leads through more than %d tags", maxTags)
}

func (t *tip) version() string { return t.commitID.String()[:versionDigits] }

func (t *tip) hasParent(id gitobject.ID) bool { return slices.Contains(t.commit.Parents, id) }

// verify returns the first good signature on the way to the commit. Each covers all that follows.
func (t *tip) verify(keyring *pgp.Keyring) (pgp.Signature, error) {
	var signed []gitobject.Signed
	for _, tag := range t.tags {
		signed = append(signed, tag.Signed)
	}
	var failure error
	for _, s := range append(signed, t.commit.Signed) {
		switch {
		case len(s.Signature) == 0:
		case !bytes.HasPrefix(s.Signature, []byte("-----BEGIN PGP ")):
			failure = cmp.Or(failure, errors.New("it is signed with an SSH key or a certificate, and deltafs checks only OpenPGP"))
		default:
			signature, err := keyring.VerifyDetached(s.Payload, s.Signature)
			if err == nil {
				return signature, nil
			}
			failure = cmp.Or(failure, err)
		}
	}
	return pgp.Signature{}, fmt.Errorf("commit %s: %w", t.version(), cmp.Or(failure, pgp.ErrUnsigned))
}

// findIn returns a commit or tag that one of the tips has.
func findIn(tips []*tip, id gitobject.ID) (gitobject.Object, error) {
	for _, t := range tips {
		if i := slices.Index(t.names, id); i >= 0 {
			return t.objects[i], nil
		}
	}
	return gitobject.Object{}, missing(id)
}

// basesIn offers the tips' commits and tags to a thin pack.
func basesIn(tips []*tip) pack.Bases {
	return func(id gitobject.ID, w io.Writer) (gitobject.Type, error) {
		o, err := findIn(tips, id)
		if err == nil {
			_, err = w.Write(o.Data)
		}
		return o.Type, err
	}
}

func missing(id gitobject.ID) error { return fmt.Errorf("object %s %w", id, pack.ErrMissing) }
