package deltarepo

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// pathsOf returns the files that a repository's metadata names, and their directories.
func pathsOf(repo repodata.Repo, packages []repodata.Package) map[string]snapshot.Mode {
	paths := map[string]snapshot.Mode{}
	add := func(name string) {
		paths[name] = snapshot.TypeRegular
		for dir := path.Dir(name); dir != "." && dir != "/" && paths[dir] == 0; dir = path.Dir(dir) {
			paths[dir] = snapshot.TypeDir
		}
	}
	add(repodata.RepomdPath)
	for _, record := range repo.Records {
		add(record.Location.Href)
	}
	for _, pkg := range packages {
		if name, err := mirrorPath(pkg); err == nil {
			add(name)
		}
	}
	return paths
}

func (p *publisher) checkNotExcluded(listed map[string]snapshot.Mode) error {
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		if !p.Includes(name, listed[name]) {
			return fmt.Errorf("--exclude matches %q, which the metadata needs: run createrepo_c with --excludes instead", name)
		}
	}
	return nil
}

// checkLinked looks at the files that are copied through symbolic links, which the tree does not show.
func (p *publisher) checkLinked(listed map[string]snapshot.Mode) {
	var private []string
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		if node, err := snapshot.Resolve(p.Tree(), name); err == nil {
			if attr, _ := p.Tree().Stat(node); attr.Mode.Type() != snapshot.TypeSymlink {
				continue
			}
		}
		access, err := durable.AccessOf(filepath.Join(p.Source, name))
		if err == nil && !snapshot.IsPublic(snapshot.Attr{Mode: snapshot.Mode(access.Plain())}, nil) {
			private = append(private, name)
		}
	}
	if len(private) > 0 {
		p.RefusePrivate(private)
	}
}

// listCurrent leaves out the packages that lie on another server.
func (p *publisher) listCurrent(context.Context) (publish.Listing, error) {
	live, err := repodata.OpenDir(p.Directory())
	if err != nil {
		return nil, err
	}
	packages, err := (&version{Repo: live}).packages()
	listing := publish.Listing{}
	for name := range pathsOf(live, packages) {
		if _, err := os.Lstat(filepath.Join(p.Directory(), name)); err == nil {
			listing[name] = false
		}
	}
	return listing, err
}

// checkVacant refuses to replace a file that no version of the mirror lists.
func (p *publisher) checkVacant(ctx context.Context) error {
	known := sync.OnceValue(func() map[string]bool {
		var versions []*version
		roots, _ := fs.Glob(os.DirFS(p.Directory()), historyDir+"/*")
		for _, root := range append(roots, ".") {
			if repo, err := repodata.OpenDir(filepath.Join(p.Directory(), root)); err == nil {
				versions = append(versions, &version{Repo: repo})
			}
		}
		paths, _ := packagePaths(versions)
		return paths
	})
	current, _ := p.listCurrent(ctx)
	for _, pkg := range p.packages {
		name, err := mirrorPath(pkg)
		sum, sumErr := repodata.ParseChecksum(pkg.IDType, pkg.ID)
		if _, listed := current[name]; listed || err != nil || sumErr != nil {
			continue
		}
		to := filepath.Join(p.Directory(), name)
		if _, err := os.Lstat(to); err == nil && !known()[name] && !hasChecksum(to, sum) {
			return fmt.Errorf("%s already exists, with other content, and no version lists it: move it away", to)
		}
	}
	return nil
}

// packagePaths returns the RPMs of those versions that can be read.
func packagePaths(versions []*version) (paths map[string]bool, failure error) {
	paths = map[string]bool{}
	for _, v := range versions {
		packages, err := v.packages()
		failure = cmp.Or(failure, err)
		for _, pkg := range packages {
			if name, err := mirrorPath(pkg); err == nil {
				paths[name] = true
			}
		}
	}
	return paths, failure
}

// dropExpired gives up the versions that are not kept, their deltas, and the RPMs that only they list.
func (p *publisher) dropExpired() error {
	h := p.history
	kept := h.kept(p.Kept)
	expired := slices.Concat(h.abandoned, h.versions[:len(h.versions)-len(kept)])
	if len(expired) == 0 {
		return nil
	}
	_, dirs, errDeltas := h.deltaDirs(p.Kept)
	used, err := packagePaths(kept)
	if err = cmp.Or(err, errDeltas); err != nil {
		return err
	}
	listed, _ := packagePaths(expired) // A damaged version's RPMs stay.
	for name := range listed {
		if !used[name] {
			p.Drop(name)
		}
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			p.Drop(dir + "/")
		}
	}
	for _, v := range expired {
		dirs = append(dirs, path.Join(historyDir, filepath.Base(v.root)))
	}
	for _, dir := range dirs {
		err = cmp.Or(err, fs.WalkDir(os.DirFS(p.Directory()), dir, func(name string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				name += "/"
			}
			p.Drop(name)
			return err
		}))
	}
	return err
}
