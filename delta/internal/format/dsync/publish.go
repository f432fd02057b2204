package dsync

import (
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/snapshot"
)

// epochLife is how long successive lists share an epoch. Times count from it, so a
// new one changes every record, and slicesync saves nothing.
const epochLife = 10 * 365 * 24 * time.Hour

// publisher adds one version to a mirror.
type publisher struct {
	*publish.Job
	List    Options
	inPlace bool
	epoch   int64
	// previous holds the paths of the mirror's list and ledger, the only ones that may be removed.
	previous []string
}

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits { return publish.Traits{InPlace: true} }

// Survey implements [publish.Publisher].
func (Format) Survey(_ context.Context, job *publish.Job) ([]publish.Repository, error) {
	if _, listed := job.Index.Sums[listName]; listed {
		name, _ := publishedVersion(job.Index)
		return []publish.Repository{{Name: name, Versions: job.Index.History[name]}}, nil
	}
	if _, err := os.Stat(filepath.Join(job.Directory(), listName)); err == nil && len(job.Index.Sums) == 0 {
		return []publish.Repository{{}}, nil
	}
	return nil, nil
}

// Write implements [publish.Publisher]. A dsync mirror holds one version.
func (f Format) Write(ctx context.Context, job *publish.Job) (edition publish.Edition, err error) {
	p := &publisher{Job: job, List: f.List, epoch: min(time.Now().Unix(), 1<<31-1)}
	if p.Compression != "" {
		return edition, errors.New("a dsync mirror holds plain files, so --compression does not apply")
	}
	if err := errors.Join(filter(p.List.Rules).check(), p.locate()); err != nil {
		return edition, err
	}
	p.readList()
	if err := p.readLedger(); err != nil {
		return edition, err
	}
	if info, err := os.Stat(p.Source); err == nil && info.IsDir() {
		tree, err := dirtree.OpenFiltered(p.Source, p.keep)
		if err != nil {
			return edition, err
		}
		return p.write(ctx, tree, keepAll, tree.Verify)
	}
	err = p.WithSource(func(tree snapshot.Snapshot) (err error) {
		edition, err = p.write(ctx, tree, p.keep, func() error { return nil })
		return err
	})
	return edition, err
}

// locate tells whether the source is the mirror, and refuses one within the other.
func (p *publisher) locate() error {
	inside, around := dirtree.Contains(p.Directory(), p.Source), dirtree.Contains(p.Source, p.Directory())
	if p.inPlace = inside && around; inside != around {
		return fmt.Errorf("%s and %s lie one within the other: give the same directory twice, or two apart", p.Source, p.Mirror)
	}
	return nil
}

// readList takes over the mirror's list. One that cannot be read is replaced, and what it named stays.
func (p *publisher) readList() {
	list, _ := os.ReadFile(filepath.Join(p.Directory(), listName))
	r, err := newReader(list)
	if err != nil {
		return
	}
	if time.Since(time.Unix(r.epoch, 0)).Abs() < epochLife && r.epoch < 1<<31 {
		p.epoch = r.epoch
	}
	_, _ = listEntries(r, func(e treeimage.Entry) error {
		p.previous = append(p.previous, e.Path)
		return nil
	})
}

// readLedger takes over the paths that a killed run may have left in the mirror.
func (p *publisher) readLedger() error {
	text, err := os.ReadFile(filepath.Join(p.Directory(), ledgerName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for name := range strings.SplitSeq(string(text), "\x00") {
		if treeimage.CheckPath(name) == nil {
			p.previous = append(p.previous, name)
		}
	}
	return err
}

func (p *publisher) keep(name string, kind snapshot.Mode) bool {
	rules, isDir := filter(p.List.Rules), kind == snapshot.TypeDir
	switch {
	case !rules.includes(name, isDir):
		return false
	case reserved(name):
		if !p.inPlace {
			p.Log.Warn(fmt.Sprintf("%q is left out: the mirror needs that name", name))
		}
		return false
	case kind == snapshot.TypeSocket:
		p.Log.Warn(fmt.Sprintf("%q is left out: a dsync list holds no sockets", name))
		return false
	case isDir && slices.Contains(rules, Rule{Pattern: path.Base(name), Exclude: true}):
		p.Log.Warn(fmt.Sprintf("the directory %q is published: only a pattern that ends in a slash, such as %q, excludes it", name, name+"/"))
	}
	return true
}

// write sets the changed files and the list aside. verify confirms that the tree has
// not changed since it was opened.
func (p *publisher) write(ctx context.Context, tree snapshot.Snapshot, keep keepFunc, verify func() error) (edition publish.Edition, err error) {
	root, list, err := p.describe(ctx, tree, keep)
	if err != nil {
		return edition, fmt.Errorf("%s: %w", p.Source, err)
	}
	if p.Again && sha512.Sum512(list) != p.Index.Sums[listName] {
		return edition, publish.ErrOtherContent
	}
	if !p.inPlace {
		files, err := stageTree(ctx, tree, root, p.Directory(), p.previous)
		if err != nil {
			return edition, err
		}
		p.Defer(files.close)
		edition.Install = func() error { return files.installAll(root) }
	}
	if err := verify(); err != nil {
		return edition, err
	}
	edition.Prune = func() error {
		if !p.inPlace {
			tidyMirror(p.Directory(), root, p.previous)
		}
		return errors.Join(slicedump.WriteDump(p.Directory(), listName, 0), p.Mirror.Remove(ctx, ledgerName))
	}
	p.Index.Current = []string{p.Name + "-" + p.Version}
	p.Report(publish.Entry{Name: listName, Size: int64(len(list))})
	_, err = p.AddText(listName, publish.Listed, list)
	return edition, err
}

// describe reads the whole tree, and returns it with its list.
func (p *publisher) describe(ctx context.Context, tree snapshot.Snapshot, keep keepFunc) (root *item, list []byte, err error) {
	if root, err = scan(tree, keep); err != nil {
		return nil, nil, err
	}
	if p.inPlace {
		// Publishing changes the root's own time.
		root.Mtime = p.epoch
		for _, child := range root.children {
			root.Mtime = max(root.Mtime, child.Mtime)
		}
	}
	err = eachFile(ctx, root, func(ctx context.Context, it *item) error {
		if it.Size <= blockSize {
			return it.hash(ctx, tree, 0)
		}
		return it.hash(ctx, tree, blockSize)
	})
	if err != nil {
		return nil, nil, err
	}
	list, err = generate(root, p.epoch, p.List)
	return root, list, err
}
