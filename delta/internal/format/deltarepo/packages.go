package deltarepo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// replacements maps waiting files to the RPMs of the live version that they are to
// overwrite, at the last moment.
type replacements map[string]string

func (r replacements) commit() error {
	for waiting, target := range r {
		if err := durable.Rename(waiting, target); err != nil {
			return err
		}
	}
	return nil
}

func (r replacements) discard() {
	for waiting := range r {
		_ = os.Remove(waiting)
	}
}

// mirrorPath returns where a package lies below a mirror's root.
func mirrorPath(pkg repodata.Package) (string, error) {
	name, err := pkg.Path()
	if top, _, _ := strings.Cut(name, "/"); top == repodata.Dir || top == patchdir.Dir {
		return "", fmt.Errorf("package %q lies in a directory that the metadata needs", name)
	}
	return name, err
}

// copyPackages brings the tree's RPMs to the mirror.
func (p *publisher) copyPackages(ctx context.Context, previous *version) (replacements, error) {
	published := map[repodata.Identity]bool{}
	if previous != nil {
		packages, _ := previous.packages() // if they are unknown, each file is checked
		for _, pkg := range packages {
			published[pkg.Identity] = true
		}
	}
	waiting := replacements{}
	for _, pkg := range p.packages {
		if err := ctx.Err(); err != nil {
			return waiting, err
		}
		if err := p.copyPackage(pkg, published[pkg.Identity], waiting); err != nil {
			return waiting, err
		}
	}
	return waiting, nil
}

func (p *publisher) copyPackage(pkg repodata.Package, published bool, waiting replacements) error {
	name, err := mirrorPath(pkg)
	sum, sumErr := repodata.ParseChecksum(pkg.IDType, pkg.ID)
	if err != nil || sumErr != nil {
		primary, _ := p.tree.Primary()
		return primary.Fail(errors.Join(err, sumErr))
	}
	from, to := filepath.Join(p.Source, name), filepath.Join(p.Directory(), name)
	source, err := os.Stat(from)
	if errors.Is(err, fs.ErrNotExist) && pkg.Base != "" {
		return nil // it lies on another server
	}
	if err != nil {
		return err
	}
	if existing, err := os.Stat(to); err == nil {
		if published && existing.Size() == pkg.Size && existing.ModTime().Equal(source.ModTime()) || hasChecksum(to, sum) {
			return nil
		}
		aside := filepath.Join(p.history.dir(), fmt.Sprintf("%s%d", waitingPrefix, len(waiting)))
		waiting[aside], to = to, aside
	}
	return copyChecked(from, to, sum, p.history.access)
}

func hasChecksum(path string, sum repodata.Checksum) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	_, err = sum.Verify(file)
	return err == nil
}
