package deltarepo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"path"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	fileMode = snapshot.TypeRegular | 0o644
	// maxUnsized bounds the packages whose size is asked of the mirror.
	maxUnsized = 1000
	// maxNamed bounds the files that one warning names.
	maxNamed = 10
)

// listing gives a builder each path once, and notes the files that have no place.
type listing struct {
	builder *treeimage.Builder
	// files has a digest of each path's hash, which tells a repeat from a rival.
	files   map[string]uint64
	seed    maphash.Seed
	dirs    map[string]bool
	unsized int
	// omitted counts the files that are not in the tree, and reasons explains the first of them.
	omitted int
	reasons []string
}

func newListing() *listing {
	return &listing{builder: treeimage.NewBuilder(), files: map[string]uint64{}, seed: maphash.MakeSeed(), dirs: map[string]bool{".": true}}
}

func (l *listing) omit(reason error) {
	if l.omitted++; l.omitted <= maxNamed {
		l.reasons = append(l.reasons, reason.Error())
	}
}

// add lists a file unless its path is taken. Packages below different xml:base URLs
// can share a path, and the first then takes it.
func (l *listing) add(file treeimage.File) error {
	digest := maphash.Bytes(l.seed, file.Hash.Sum())
	taken, repeated := l.files[file.Path]
	if repeated && taken == digest {
		return nil
	}
	if repeated || l.dirs[file.Path] || !l.claimParents(file.Path) {
		l.omit(fmt.Errorf("the path %.200q is taken by another file", file.Path))
		return nil
	}
	l.files[file.Path] = digest
	return l.builder.Add(treeimage.Entry{Path: file.Path, Mode: fileMode, Mtime: file.Mtime, Content: file.Content, Locator: file.Locator})
}

// claimParents makes the directories that lead to a file, unless one of them is a file.
func (l *listing) claimParents(name string) bool {
	parent := path.Dir(name)
	if l.dirs[parent] {
		return true
	}
	if _, isFile := l.files[parent]; isFile || !l.claimParents(parent) {
		return false
	}
	l.dirs[parent] = true
	return true
}

// list downloads what is needed of the metadata, and returns the tree of that and of every
// package that can be shown.
func (u *update) list(ctx context.Context) (*listing, error) {
	if err := u.download(ctx); err != nil {
		return nil, err
	}
	tree := newListing()
	for _, reason := range u.unusable {
		tree.omit(reason)
	}
	if err := u.listMetadata(tree); err != nil {
		return nil, fmt.Errorf("%s: %w", u.files.Name(repodata.RepomdPath), err)
	}
	primary, err := u.files.repo().Primary()
	if err != nil {
		return nil, err
	}
	// dnf does not check the open size either. The bound on expansion still holds.
	primary.Tolerant, primary.OpenSize = true, 0
	number := 0
	_, err = primary.EachPackage(func(pkg repodata.Package, _ []byte) error {
		number++
		if err := u.listPackage(ctx, tree, number, pkg); err != nil {
			return primary.Fail(err)
		}
		return nil
	})
	return tree, err
}

func (u *update) listMetadata(tree *listing) error {
	for path, data := range map[string][]byte{repodata.RepomdPath: u.origin.text, repodata.SignaturePath: u.origin.signature} {
		if len(data) == 0 {
			continue
		}
		file := treeimage.File{Path: path, Content: treeimage.ContentOf(treeimage.SHA256, data)}
		if err := errors.Join(u.store.Put(file.Content, bytes.NewReader(data)), tree.add(file)); err != nil {
			return err
		}
	}
	for _, record := range u.records {
		if err := tree.add(u.metadataFile(record)); err != nil {
			return err
		}
	}
	return nil
}

func (u *update) listPackage(ctx context.Context, tree *listing, number int, pkg repodata.Package) error {
	file, reason := packageFile(number, pkg)
	if reason == nil && file.Size == 0 {
		if tree.unsized++; tree.unsized > maxUnsized {
			reason = fmt.Errorf("%.200q has no stated size", file.Path)
		} else if file.Size, reason = u.fetcher.size(ctx, file); reason != nil && !errors.Is(reason, fetch.ErrNotFound) {
			return reason
		}
	}
	if reason == nil && file.Size > treeimage.MaxFileSize {
		reason = fmt.Errorf("%.200q is larger than %d bytes", file.Path, int64(treeimage.MaxFileSize))
	}
	if reason != nil {
		tree.omit(reason)
		return nil
	}
	return tree.add(file)
}

// packageFile returns a package as a file of the tree, or why it cannot be one.
func packageFile(number int, pkg repodata.Package) (treeimage.File, error) {
	if pkg.Href == "" {
		return treeimage.File{}, fmt.Errorf("package number %d has no location", number)
	}
	path, err := pkg.Path()
	if err != nil {
		return treeimage.File{}, err
	}
	sum, err := repodata.ParseChecksum(pkg.IDType, pkg.ID)
	if err != nil {
		return treeimage.File{}, fmt.Errorf("%.200q cannot be checked: %w", path, err)
	}
	return treeimage.File{Path: path, Content: treeimage.Content{Hash: sum.Hash(), Size: pkg.Size}, Mtime: int64(pkg.Mtime), Locator: []byte(pkg.Base)}, nil
}
