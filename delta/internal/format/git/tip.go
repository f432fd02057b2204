package git

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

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

// verify returns the first good signature on the way to the commit, and whether a tag bears
// it. Each covers all that follows. A tag vouches only for the ref that it names.
func (t *tip) verify(keyring *pgp.Keyring, ref string) (signature pgp.Signature, byTag bool, err error) {
	var failure error
	for _, tag := range t.tags {
		if signature, err = verifySigned(tag.Signed, keyring); err == nil {
			if tag.Name == strings.TrimPrefix(ref, "refs/tags/") || strings.EqualFold(ref, t.id.String()) {
				return signature, true, nil
			}
			err = fmt.Errorf("the signed tag that leads to it is named %q, which is not what --ref asks for", tag.Name)
		}
		if !errors.Is(err, pgp.ErrUnsigned) {
			failure = cmp.Or(failure, err)
		}
	}
	if signature, err = verifySigned(t.commit.Signed, keyring); err != nil {
		err = fmt.Errorf("commit %s: %w", t.version(), cmp.Or(failure, err))
	}
	return signature, false, err
}

func verifySigned(s gitobject.Signed, keyring *pgp.Keyring) (pgp.Signature, error) {
	switch {
	case len(s.Signature) == 0:
		return pgp.Signature{}, pgp.ErrUnsigned
	case !bytes.HasPrefix(s.Signature, []byte("-----BEGIN PGP ")):
		return pgp.Signature{}, errors.New("it is signed with an SSH key or a certificate, and deltafs checks only OpenPGP")
	}
	return keyring.VerifyDetached(s.Payload, s.Signature)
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
