package deltarepo

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// paths has the files that metadata names and their directories, each with its type.
type paths map[string]snapshot.Mode

func (ps paths) addFile(name string) {
	ps[name] = snapshot.TypeRegular
	for dir := path.Dir(name); dir != "." && ps[dir] == 0; dir = path.Dir(dir) {
		ps[dir] = snapshot.TypeDir
	}
}

// add enters a repository that has the given packages, and returns ps.
func (ps paths) add(repo repodata.Repo, packages []repodata.Package) paths {
	ps.addFile(repodata.RepomdPath)
	for _, record := range repo.Records {
		ps.addFile(record.Location.Href)
	}
	for _, pkg := range packages {
		if name, err := mirrorPath(pkg); err == nil {
			ps.addFile(name)
		}
	}
	return ps
}

// pathsOfAll goes on past a version that cannot be read.
func pathsOfAll(versions []repodata.Repo) (all paths, failure error) {
	all = paths{}
	for _, v := range versions {
		packages, err := v.Packages()
		all, failure = all.add(v, packages), cmp.Or(failure, err)
	}
	return all, failure
}

// mirrorPath returns where a package lies below a mirror's root.
func mirrorPath(pkg repodata.Package) (string, error) {
	name, err := pkg.Path()
	if top, _, _ := strings.Cut(name, "/"); top == repodata.Dir || top == patchdir.Dir {
		return "", fmt.Errorf("package %q lies in a directory that the metadata needs", name)
	}
	return name, err
}

func (p *publisher) checkNotExcluded() error {
	for _, name := range slices.Sorted(maps.Keys(p.listed)) {
		if !p.Includes(name, p.listed[name]) {
			return fmt.Errorf("--exclude matches %q, which the metadata needs: run createrepo_c with --excludes instead", name)
		}
	}
	return nil
}

// checkLinked looks at the files that are copied through symbolic links, which the tree does not show.
func (p *publisher) checkLinked() {
	var private []string
	for _, name := range slices.Sorted(maps.Keys(p.listed)) {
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
	packages, err := p.livePackages()
	if err != nil {
		return nil, err
	}
	listing := publish.Listing{}
	for name := range (paths{}).add(p.live, packages) {
		if _, err := os.Lstat(p.path(name)); err == nil {
			listing[name] = false
		}
	}
	return listing, nil
}

func (p *publisher) livePackages() ([]repodata.Package, error) {
	if p.liveErr != nil {
		return nil, p.liveErr
	}
	return p.live.Packages()
}
