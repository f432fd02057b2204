package speedupdate

import (
	"context"
	"fmt"
	"os"
	"path"
	"slices"

	"github.com/deltafs/deltafs/fetch"
)

// previous is the repository's current version, as a publisher sees it.
type previous struct {
	repo   *repository
	client *fetch.Client
	// chain leads to it from nothing.
	chain   []*metadata
	entries map[string]entry
	// made has the directories that a mkdir made. The others only lead to something.
	made map[string]bool
}

func loadPrevious(ctx context.Context, repo *repository) (old *previous, err error) {
	c := chain(search(repo.packages).To(repo.current.Revision))
	if len(c) == 0 {
		return nil, fmt.Errorf("%s: no packages lead to version %s", repo.path(packagesFile), repo.current.Revision)
	}
	old = &previous{repo: repo, entries: map[string]entry{}}
	if old.client, err = fetch.New([]string{repo.dir}, fetch.Options{}); err != nil {
		return nil, err
	}
	t := &tree{dirs: map[string]bool{}}
	old.chain, err = c.load(func(e edge) (*metadata, error) { return fetchMetadata(ctx, old.client, e, repo.sums.Sums, t) }, repo.path)
	if err != nil {
		return nil, err
	}
	old.made = t.dirs
	for dir, exists := range t.dirs {
		if exists {
			old.addDirectory(dir)
		}
	}
	for _, f := range t.files {
		old.entries[f.path] = entry{file: f}
		old.addDirectory(path.Dir(f.path))
	}
	return old, nil
}

// addDirectory adds its parents too.
func (old *previous) addDirectory(dir string) {
	for ; dir != "." && !old.entries[dir].isDir; dir = path.Dir(dir) {
		old.entries[dir] = entry{file{path: dir}, true}
	}
}

// equals reports whether the source is this version again.
func (old *previous) equals(src *source) bool {
	return len(src.entries) == len(old.entries) && !slices.ContainsFunc(src.entries, func(e sourceEntry) bool { return old.entries[e.path] != e.entry })
}

// copyPayload fills out with an intact payload that adds c, if the version has one.
// That saves compressing what did not change.
func (old *previous) copyPayload(c content, out *spillBuffer) bool {
	r := old.chain[0].recipes[c]
	if r == nil || len(r.pieces) != 1 || r.pieces[0].compression != compressionBrotli || r.pieces[0].patch != patchRaw {
		return false
	}
	data, err := os.Open(old.repo.path(old.chain[0].name()))
	if err != nil {
		return false
	}
	defer data.Close()
	if err = r.pieces[0].payload.copy(out, data); err != nil {
		out.reset()
	}
	return err == nil
}
