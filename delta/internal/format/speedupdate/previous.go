package speedupdate

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// previous is the repository's current version, as a publisher sees it.
type previous struct {
	repo   *repository
	client *fetch.Client
	// chain leads to it from nothing.
	chain []*metadata
	files map[string]file
	// dirs says of each directory whether a mkdir made it. The others only lead to something.
	dirs map[string]bool
}

func loadPrevious(ctx context.Context, repo *repository) (*previous, error) {
	c := chain(search(repo.packages).To(repo.current.Revision))
	if len(c) == 0 {
		return nil, fmt.Errorf("%s: no packages lead to version %s", repo.path(packagesFile), repo.current.Revision)
	}
	client, err := fetch.New([]string{repo.dir}, fetch.Options{})
	if err != nil {
		return nil, err
	}
	old := &previous{repo: repo, client: client, files: map[string]file{}, dirs: map[string]bool{}}
	t := &tree{dirs: map[string]bool{}}
	old.chain, err = c.load(func(e edge) (*metadata, error) {
		if listed, isListed := repo.sums.Sums[e.metadataName()]; isListed {
			if sum, err := sumfile.SumFile(repo.path(e.metadataName())); err == nil && sum != listed {
				return nil, fmt.Errorf("%s does not match %s", repo.path(e.metadataName()), sumfile.Name)
			}
		}
		return fetchMetadata(ctx, client, e, t)
	}, repo.path)
	if err != nil {
		return nil, err
	}
	for _, f := range t.files {
		old.files[f.path] = f
		old.addParents(f.path)
	}
	for dir, exists := range t.dirs {
		if exists {
			old.dirs[dir] = true
			old.addParents(dir)
		}
	}
	return old, nil
}

func (old *previous) addParents(name string) {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		if _, known := old.dirs[dir]; known {
			return
		}
		old.dirs[dir] = false
	}
}

// equals reports whether the source is this version again.
func (old *previous) equals(src *source) bool {
	return len(src.entries) == len(old.files)+len(old.dirs) && !slices.ContainsFunc(src.entries, func(e sourceEntry) bool {
		_, wasDir := old.dirs[e.path]
		return e.isDir != wasDir || !e.isDir && old.files[e.path] != e.file
	})
}

// copyPayload fills out with an intact payload that adds c, if the version has one.
// That saves compressing what did not change.
func (old *previous) copyPayload(c content, out *draft) bool {
	r := old.chain[0].recipes[c]
	if r == nil || len(r.pieces) != 1 || r.pieces[0].compression != compressionBrotli || r.pieces[0].patch != patchRaw {
		return false
	}
	if copyPayload(out, old.repo.path(old.chain[0].name()), r.pieces[0].payload) != nil {
		out.reset()
		return false
	}
	return true
}

func copyPayload(out *draft, dataFile string, p payload) error {
	data, err := os.Open(dataFile)
	if err != nil {
		return err
	}
	defer data.Close()
	_, err = io.CopyN(out, io.NewSectionReader(data, p.offset, p.size), p.size)
	return cmp.Or(err, out.meter.check(dataFile, p.content))
}

// restore makes the old content of the files that differ in src, as a client
// would, in a store below scratch. It passes that to use. What cannot be restored
// is absent from it.
func (old *previous) restore(ctx context.Context, src *source, scratch string, log *slog.Logger, use func(*treeimage.Store) error) error {
	var changed []file
	for _, e := range src.entries {
		if f, ok := old.files[e.path]; ok && !e.isDir && f.content != e.content {
			changed = append(changed, f)
		}
	}
	temporary, err := cache.Open(filepath.Join(scratch, "cache"), formatName)
	if err != nil {
		return err
	}
	defer temporary.Close()
	store, err := treeimage.OpenStore(&format.Env{Cache: temporary, Shared: &format.Shared{}})
	if err != nil {
		return err
	}
	defer store.Close()
	s := &supplier{applier: applier{client: old.client, store: store}, log: log, goal: old.repo.current.Revision, first: old.chain}
	if err := s.supply(ctx, changed); isLocal(err) {
		return err
	} else if err != nil {
		log.Warn("some changed files are sent whole, because their old versions cannot be read", "cause", err)
	}
	return use(store)
}
