package serve

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/dsync"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const maxListSize = 512 << 20

// indexes answers questions about a mirror's files from the indexes that lie in it.
type indexes struct {
	dir          string
	trees, sums  nameSets
	publications nameSets
}

// inTree reports whether a dsync list names the file. Such a file is the publisher's
// own: it may have any name, and changes in place.
func (x *indexes) inTree(name string) bool {
	for dir, below := range ancestors(name) {
		entries, _ := os.ReadDir(filepath.Join(x.dir, dir))
		for _, entry := range entries {
			if strings.HasSuffix(entry.Name(), ".list") && x.trees.of(filepath.Join(x.dir, dir, entry.Name()), treeFiles)[below] {
				return true
			}
		}
	}
	return false
}

// isSummed reports whether a sha512sum.txt lists the file.
func (x *indexes) isSummed(name string) bool {
	for dir, below := range ancestors(name) {
		if x.sums.of(filepath.Join(x.dir, dir, sumfile.Name), summedFiles)[below] {
			return true
		}
	}
	return false
}

// isVersion reports whether the index beside an image records it as a published version.
func (x *indexes) isVersion(image string) bool {
	return x.publications.of(filepath.Join(x.dir, path.Dir(image), sumfile.Name), versionImages)[path.Base(image)]
}

// ancestors yields the directories above a file, with the file's name below each.
func ancestors(name string) func(yield func(dir, below string) bool) {
	return func(yield func(dir, below string) bool) {
		for below, more := name, true; more && yield(strings.TrimSuffix(name, below), below); {
			_, below, more = strings.Cut(below, "/")
		}
	}
}

func treeFiles(index string) []string {
	list, _ := bounded.ReadFile(index, maxListSize)
	names, _ := dsync.FilePaths(list) // Other files have that extension too.
	return names
}

func summedFiles(index string) (names []string) {
	if sums, err := sumfile.Load(filepath.Dir(index)); err == nil {
		for name := range sums.Sums {
			names = append(names, name)
		}
	}
	return names
}

func versionImages(index string) (names []string) {
	if sums, err := sumfile.Load(filepath.Dir(index)); err == nil {
		for name, versions := range sums.History {
			for _, version := range versions {
				names = append(names, name+"-"+version+".sqfs")
			}
		}
	}
	return names
}

// nameSets keeps the names that index files hold, until those files change.
type nameSets struct {
	mu     sync.Mutex
	byPath map[string]nameSet
}

type nameSet struct {
	info  fs.FileInfo
	names map[string]bool
}

func (s *nameSets) of(index string, read func(index string) []string) map[string]bool {
	info, err := os.Stat(index)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	set := s.byPath[index]
	if !os.SameFile(info, set.info) || !info.ModTime().Equal(set.info.ModTime()) || info.Size() != set.info.Size() {
		set = nameSet{info, map[string]bool{}}
		for _, name := range read(index) {
			set.names[name] = true
		}
		if s.byPath == nil {
			s.byPath = map[string]nameSet{}
		}
		s.byPath[index] = set
	}
	return set.names
}
