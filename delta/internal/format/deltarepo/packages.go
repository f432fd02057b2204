package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// rpm is a package's file that the mirror lacks.
type rpm struct {
	name string
	sum  repodata.Checksum
	// replaces is set if the mirror has other bytes under the name.
	replaces bool
}

// findMissing lists the tree's RPMs that are to be copied, and refuses to replace a file
// that no version of the mirror lists.
func (p *publisher) findMissing(ctx context.Context) error {
	published := map[repodata.Identity]bool{}
	packages, _ := p.livePackages() // If they are unknown, each file is checked.
	for _, pkg := range packages {
		published[pkg.Identity] = true
	}
	known := sync.OnceValue(func() paths {
		all, _ := pathsOfAll(slices.Concat(p.versions, p.abandoned))
		return all
	})
	for _, pkg := range p.packages {
		name, err := mirrorPath(pkg)
		sum, sumErr := repodata.ParseChecksum(pkg.IDType, pkg.ID)
		if err != nil || sumErr != nil {
			primary, _ := p.tree.Primary()
			return primary.Fail(errors.Join(err, sumErr))
		}
		source, err := os.Stat(filepath.Join(p.Source, name))
		if errors.Is(err, fs.ErrNotExist) && pkg.Base != "" {
			continue // It lies on another server.
		} else if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		p.Need(name) // Or the ledger might remove a file that is counted as there.
		existing, err := os.Lstat(p.path(name))
		switch exists := err == nil; {
		case exists && published[pkg.Identity] && existing.Size() == pkg.Size && existing.ModTime().Equal(source.ModTime()):
		case exists && hasChecksum(p.path(name), sum):
		case exists && !p.Owns(name) && known()[name] == 0:
			return fmt.Errorf("%s already exists, with other content, and no version lists it: move it away", p.path(name))
		default:
			p.missing = append(p.missing, rpm{name, sum, exists})
		}
	}
	return nil
}

// copyPackages brings the missing RPMs to the mirror. Those that replace another wait in
// a directory, and the result says where each of them belongs.
func (p *publisher) copyPackages(ctx context.Context, waitingDir string) (waiting map[string]string, err error) {
	waiting = map[string]string{}
	for i, file := range p.missing {
		to := p.path(file.name)
		if file.replaces {
			to = filepath.Join(waitingDir, fmt.Sprint(".waiting-", i))
			waiting[to] = p.path(file.name)
		}
		if err := cmp.Or(copyChecked(filepath.Join(p.Source, file.name), to, file.sum, p.access), ctx.Err()); err != nil {
			return nil, err
		}
	}
	return waiting, nil
}

// copyChecked durably copies a file that must have a checksum, with its mtime.
func copyChecked(from, to string, sum repodata.Checksum, access durable.Access) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	if err := access.MkdirAll(filepath.Dir(to)); err != nil {
		return err
	}
	target, err := access.Create(to)
	if err != nil {
		return err
	}
	defer target.Discard()
	_, err = sum.Verify(io.TeeReader(source, target))
	if errors.Is(err, format.ErrMismatch) {
		return fmt.Errorf("%s: %w; run createrepo_c again", from, err)
	}
	if err != nil {
		return fmt.Errorf("copying %s: %w", from, err)
	}
	if err := os.Chtimes(target.Name(), time.Time{}, info.ModTime()); err != nil {
		return err
	}
	return target.Commit()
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
