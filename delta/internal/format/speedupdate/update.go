package speedupdate

import (
	"context"
	"crypto/sha512"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// update builds a generation along one chain.
type update struct {
	index *index
	job   *format.Job
	chain chain
}

func (u *update) build(ctx context.Context) (reused int64, err error) {
	store, err := treeimage.OpenStore(u.job.Env)
	if err != nil {
		return 0, err
	}
	scratch, err := u.job.ScratchDir()
	if err != nil {
		return 0, err
	}
	t, err := u.startingTree()
	if err != nil {
		return 0, err
	}
	packages, err := u.chain.load(func(e edge) (*metadata, error) { return u.download(ctx, scratch, e, t) }, u.job.Client.URL)
	if err != nil {
		return 0, err
	}
	s := &supplier{client: u.job.Client, spoolDir: scratch, log: u.job.Log, goal: u.job.Release.Version, first: packages, packages: u.index.packages}
	if u.job.Lazy {
		err = u.saveChain(scratch)
	} else {
		var missing int64
		reused, missing = estimate(store, t.files, packages)
		if err = u.job.Quota.Reserve(ctx, missing); err == nil {
			err = s.supply(ctx, store, t.files)
		}
	}
	if err != nil {
		return 0, err
	}
	present, err := u.buildTree(ctx, t, s)
	if err != nil {
		return 0, fmt.Errorf("build the tree of %s: %w", u.job.Client.URL(u.chain[len(u.chain)-1].metadataName()), err)
	}
	if u.job.Lazy {
		return present, nil
	}
	return reused, nil
}

// startingTree returns the directories of the version that the chain starts from.
func (u *update) startingTree() (*tree, error) {
	t := &tree{dirs: map[string]bool{}}
	for _, base := range u.job.Bases {
		if img, ours := base.Image.(*image); ours && base.Version == u.chain[0].From {
			return t, snapshot.Walk(img, img.Root(), func(path string, _ snapshot.Node, attr snapshot.Attr) error {
				if attr.Mode.Type() == snapshot.TypeDir && path != "." {
					t.dirs[path] = true
				}
				return nil
			})
		}
	}
	return t, nil
}

// download fetches one metadata file into dir, authenticates it, and moves t to its version.
func (u *update) download(ctx context.Context, dir string, e edge, t *tree) (*metadata, error) {
	name, client := e.metadataName(), u.job.Client
	expect := fetch.Expect{MaxSize: maxMetadataSize}
	if sum, listed := u.index.sums[name]; listed {
		expect.Hash, expect.Sum = sha512.New, sum[:]
	} else if u.index.signed {
		return nil, fmt.Errorf("%s: the signed %s does not list it", client.URL(name), sumfile.Name)
	}
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var m *metadata
	err = client.UntilGood(ctx, func(from *fetch.Client) error {
		err := from.Download(ctx, name, file, expect)
		if err != nil {
			return err
		}
		if m, err = parseMetadata(io.NewSectionReader(file, 0, maxMetadataSize), e, t); err != nil {
			_ = file.Truncate(0) // Or the next download would resume this one.
		}
		return badMetadata(from, e, err)
	})
	return m, err
}

// buildTree makes the generation. The format has no owners or times.
func (u *update) buildTree(ctx context.Context, t *tree, s *supplier) (present int64, err error) {
	builder := treeimage.NewBuilder()
	builder.InheritTimes(treeimage.Bases(u.job), time.Now().Unix())
	for _, f := range t.files {
		entry := treeimage.Entry{Path: f.path, Mode: snapshot.TypeRegular | 0o644, Content: f.stored()}
		if f.exe {
			entry.Mode |= 0o111
		}
		if err := builder.Add(entry); err != nil {
			return 0, err
		}
	}
	for path, exists := range t.dirs {
		if !exists {
			continue
		}
		if err := builder.Add(treeimage.Entry{Path: path, Mode: snapshot.TypeDir | 0o755}); err != nil {
			return 0, err
		}
	}
	return builder.Build(ctx, u.job, s)
}

// saveChain keeps the metadata with a lazy generation, for its readers.
func (u *update) saveChain(scratch string) error {
	for _, e := range u.chain {
		path := filepath.Join(scratch, e.metadataName())
		if err := durable.Sync(path); err != nil {
			return err
		}
		if err := os.Rename(path, filepath.Join(u.job.Dir, e.metadataName())); err != nil {
			return err
		}
	}
	data, err := indexFile{Packages: list[edge](u.chain)}.marshal()
	if err != nil {
		return err
	}
	return durable.WriteFile(filepath.Join(u.job.Dir, packagesFile), data, 0o600)
}
