package deltarepo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// rootOf accepts a repository's repodata directory, or its repomd.xml, for its root.
func rootOf(path string) string {
	path = filepath.Clean(path)
	if filepath.Base(path) == filepath.Base(repodata.RepomdPath) {
		path = filepath.Dir(path)
	}
	if _, err := os.Stat(filepath.Join(path, repodata.RepomdPath)); err != nil && filepath.Base(path) == repodata.Dir {
		return filepath.Dir(path)
	}
	return path
}

// holdsRepomd reports whether root is a repository, or a delta of either layout.
func holdsRepomd(root string) bool {
	return slices.ContainsFunc(patchdir.RepomdPaths(), func(name string) bool {
		_, err := os.Stat(filepath.Join(root, name))
		return err == nil
	})
}

func openRepo(path string) (repodata.Repo, error) {
	root := rootOf(path)
	if !holdsRepomd(root) {
		return repodata.Repo{}, fmt.Errorf("%s is no RPM repository, as it has no %s: run createrepo_c on it", path, repodata.RepomdPath)
	}
	return repodata.OpenDir(root)
}

// Make implements [format.Differ].
func (f Format) Make(ctx context.Context, files format.DeltaFiles) error {
	if !holdsRepomd(rootOf(files.Old)) && !holdsRepomd(rootOf(files.New)) {
		return format.ErrAbsent
	}
	options, err := f.Options.forDeltas()
	if err != nil {
		return err
	}
	old, err := openRepo(files.Old)
	if err != nil {
		return err
	}
	target, err := openRepo(files.New)
	if err != nil {
		return err
	}
	maker, err := patchdir.Compare(old, target, options)
	if err != nil {
		return err
	}
	out := rootOf(files.Delta)
	if f.Options.NameByID {
		out = filepath.Join(files.Delta, maker.DirName())
		files.Log.Info("writing " + out)
	}
	return writeOutput(ctx, out, true, maker.Write)
}

// writeOutput calls write with the repository at root locked, since it may be a mirror.
func writeOutput(ctx context.Context, root string, isDelta bool, write func(repodata.Output) error) error {
	if err := os.MkdirAll(root, 0o777); err != nil {
		return err
	}
	lock, err := dirlock.Exclusive(ctx, root)
	if err != nil {
		return fmt.Errorf("%s: %w", root, err)
	}
	defer lock.Close()
	// A delta may replace only a delta, and a repository only a repository.
	entries, err := os.ReadDir(filepath.Join(root, repodata.Dir))
	vacant := errors.Is(err, fs.ErrNotExist) || err == nil && len(entries) == 0
	replaced, err := repodata.OpenDir(root)
	if !vacant && (err != nil || patchdir.IsDelta(replaced.Repomd) != isDelta) {
		return fmt.Errorf("%s holds other metadata, which would be lost: choose another output directory", root)
	}
	unlisted := func(href string) bool {
		return vacant || !slices.ContainsFunc(replaced.Records, func(r repodata.Record) bool { return r.Location.Href == href })
	}
	out, err := durable.OutputAt(filepath.Join(root, repodata.Dir), fs.ModeDir|0o777)
	if err != nil {
		return err
	}
	return write(repodata.Output{Root: root, Access: out.Access, Keep: unlisted})
}

// Apply implements [format.Differ].
func (Format) Apply(ctx context.Context, files format.DeltaFiles) error {
	if !holdsRepomd(rootOf(files.Delta)) {
		return format.ErrAbsent
	}
	delta, err := patchdir.OpenDir(rootOf(files.Delta))
	if err != nil {
		return err
	}
	old, err := openRepo(files.Old)
	if err != nil {
		return err
	}
	plan, err := patchdir.NewPlan(old)
	if err != nil {
		return err
	}
	if plan, err = plan.Apply(delta); err != nil {
		return err
	}
	return writeOutput(ctx, rootOf(files.New), false, func(out repodata.Output) error {
		omitted, err := plan.Write(out)
		for _, kind := range omitted {
			files.Log.Warn(fmt.Sprintf("the result lacks %s, which only repeats its XML and is not in the delta", kind))
		}
		return err
	})
}
