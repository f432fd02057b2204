// Package git follows a branch or tag of a git repository. docs/formats/git.md describes it.
//
// The cache's store holds the trees and blobs of each kept commit under their git names, so
// that a thin pack can build on them. Over the blobs lies a tree as deltapack has it, which
// adds the sizes and times that git lacks, and is what a mount reads. Each of its entries
// refers to the git object that it was made from.
package git

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"strings"
	"time"
	"unicode"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/remote"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

const (
	formatName = "git"
	// versionDigits is how much of a commit's name makes its version.
	versionDigits = 12
)

// Format is the git format.
type Format struct {
	// Ref is a branch, a tag or the full name of a commit. The default is HEAD.
	Ref string
}

var _ format.Format = Format{}

// Describe implements [format.Format].
func (Format) Describe() format.Descriptor {
	return format.Descriptor{Name: formatName, FirstFor: fetch.IsGitURL}
}

// CheckRef says what is wrong with the name of a branch or tag.
func CheckRef(ref string) error {
	const maxRef = 1024
	if len(ref) > maxRef || strings.ContainsAny(ref, ` ~^:?*[\`) || strings.ContainsFunc(ref, unicode.IsControl) {
		return fmt.Errorf("--ref takes the name of a branch, a tag or a commit, not %.80q", ref)
	}
	return nil
}

// index is the tip that one mirror offers.
type index struct {
	tip  *tip
	kept []*tip
	head format.Head
	// begun is the transfer that brought the tip, if one was needed.
	begun *transfer
}

// ReadIndex implements [format.Format].
func (f Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File != "" {
		return nil, format.ErrAbsent
	}
	kept := keptTips(src)
	t, detach, err := dial(ctx, src.Mirror, f.Ref)
	if err != nil {
		// Other servers refuse git's request in ways of their own.
		expected := len(kept) > 0 || fetch.IsGitURL(src.Mirror.String()) || src.Mirror.IsLocal()
		if !src.Chosen && ctx.Err() == nil && (errors.Is(err, remote.ErrNoRepository) || !expected) {
			return nil, format.ErrAbsent
		}
		return nil, err
	}
	x := &index{kept: kept}
	if x.tip, err = t.readTip(f.Ref, kept); err == nil {
		x.head, err = x.tip.head(src, f.Ref, kept)
	}
	if err == nil && t.pack != nil && detach() {
		x.begun = t.hold()
	} else {
		t.close()
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", src.Mirror, err)
	}
	return x, nil
}

// keptTips returns the tips of the generations in the cache.
func keptTips(src *format.Source) (tips []*tip) {
	for _, gen := range src.State.Generations {
		if gen.Format != formatName {
			continue
		}
		if m, err := readManifest(src.Cache.GenerationDir(gen.Key)); err == nil {
			tips = append(tips, m.tip)
		}
	}
	return tips
}

// head authenticates the tip, and dates it.
func (t *tip) head(src *format.Source, ref string, kept []*tip) (head format.Head, err error) {
	const maxDescription = 200
	name := src.Name
	if name == "" {
		name = path.Base(strings.TrimSuffix(strings.TrimRight(src.Mirror.String(), "/"), ".git"))
		if plain, err := url.PathUnescape(name); err == nil && !src.Mirror.IsLocal() {
			name = textfile.Printable(plain)
		}
	}
	subject := t.commit.Subject[:min(len(t.commit.Subject), maxDescription)]
	head.Release = format.Release{
		Name: name, Version: t.version(), ID: t.commitID.String(),
		Description: textfile.Printable(strings.ToValidUTF8(subject, "")), Published: t.commit.Time,
	}
	datedByTag := len(t.tags) > 0
	if head.Stamp.Time = t.commit.Time; datedByTag {
		head.Stamp.Time = t.tags[0].Time
	}
	if src.Keyring != nil {
		var signature pgp.Signature
		if signature, datedByTag, err = t.verify(src.Keyring, ref); err != nil {
			return head, err
		}
		head.Stamp = format.StampOfSignature(signature)
	}
	if !datedByTag {
		t.orderByParents(&head.Stamp, src.State, kept)
	}
	return head, nil
}

// orderByParents corrects a date that contradicts what the commits say of each other.
// Committers' clocks differ, and several commits can share a second.
func (t *tip) orderByParents(stamp *cache.Stamp, state cache.State, kept []*tip) {
	if len(state.Followed) == 0 {
		return
	}
	for _, latest := range kept {
		switch newest := state.Newest.Time; {
		case latest.version() != state.Followed[len(state.Followed)-1]:
		case t.hasParent(latest.commitID) && stamp.Time.Before(newest):
			stamp.Time = newest
		case latest.hasParent(t.commitID) && !stamp.Time.Before(newest):
			stamp.Time = newest.Add(-time.Second)
		}
	}
}

// Head implements [format.Index].
func (x *index) Head() format.Head { return x.head }

// Releases implements [format.Index].
func (x *index) Releases() []format.Release { return []format.Release{x.head.Release} }

// Routes implements [format.Index].
func (x *index) Routes(_ context.Context, job *format.Job) ([]format.Route, error) {
	job.WarnNotLazy("git's trees give no sizes, so a commit cannot be fetched lazily, and is downloaded first")
	objects, err := openObjects(job.Env)
	if err != nil {
		return nil, err
	}
	u := &update{env: job.Env, dir: job.Dir, objects: objects, tip: x.tip, kept: x.kept, begun: x.begun}
	for _, base := range job.Bases {
		if img, ok := base.Image.(*image); ok {
			u.previous = img.manifest.Load()
			return []format.Route{{Name: "delta", Build: u.build}}, nil
		}
	}
	return []format.Route{{Name: "download", Build: u.build}}, nil
}

// commitsOf returns the names of the tips' commits.
func commitsOf(tips []*tip) (commits []gitobject.ID) {
	for _, t := range tips {
		commits = append(commits, t.commitID)
	}
	return commits
}
