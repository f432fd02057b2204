package dsync

import (
	"cmp"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
)

// epochLife is how long successive lists share an epoch. Times count from it, so a
// new one changes every record, and slicesync saves nothing.
const epochLife = 10 * 365 * 24 * time.Hour

// publisher adds one version to a mirror.
type publisher struct {
	format.Publication
	List    Options
	inPlace bool
	sums    *sumfile.Index
	epoch   int64
	// previous holds the paths of the mirror's list, the only ones that may be removed.
	previous []string
}

// Publish implements [format.Publisher]. A dsync mirror holds one version.
func (f Format) Publish(ctx context.Context, publication format.Publication) ([]format.PublishedFile, error) {
	p := &publisher{Publication: publication, List: f.List, epoch: min(time.Now().Unix(), 1<<31-1)}
	if p.Compression != "" {
		return nil, errors.New("a dsync mirror holds plain files, so --compression does not apply")
	}
	if err := errors.Join(filter(p.List.Rules).check(), p.locate(), p.readMirror()); err != nil {
		return nil, err
	}
	if info, err := os.Stat(p.Source); err == nil && info.IsDir() {
		tree, err := dirtree.OpenFiltered(p.Source, p.keep)
		if err != nil {
			return nil, err
		}
		return p.publish(ctx, tree, keepAll, tree.Verify)
	}
	file, err := os.Open(p.Source)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	tree, err := image.Open(file, info.Size())
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Source, err)
	}
	return p.publish(ctx, tree, p.keep, func() error { return nil })
}

// locate tells whether the source is the mirror, and refuses one within the other.
func (p *publisher) locate() error {
	var paths [2]string
	for i, given := range []string{p.Source, p.Mirror} {
		resolved, err := filepath.Abs(given)
		if err == nil {
			resolved, err = filepath.EvalSymlinks(resolved)
		}
		if err != nil {
			return err
		}
		paths[i] = strings.TrimSuffix(resolved, "/") + "/"
	}
	p.inPlace = paths[0] == paths[1]
	if !p.inPlace && (strings.HasPrefix(paths[0], paths[1]) || strings.HasPrefix(paths[1], paths[0])) {
		return fmt.Errorf("%s and %s lie one within the other: give the same directory twice, or two apart", p.Source, p.Mirror)
	}
	return nil
}

func (p *publisher) readMirror() (err error) {
	if p.sums, err = sumfile.Load(p.Mirror); err != nil {
		return err
	}
	if _, ours := p.sums.Sums[listName]; !ours && len(p.sums.Sums) > 0 {
		return fmt.Errorf("%s belongs to something other than a dsync mirror: use another directory, or move that file", filepath.Join(p.Mirror, sumfile.Name))
	}
	if name, _ := publishedVersion(p.sums); name != "" && name != p.Name {
		return fmt.Errorf("%s holds %q, and a dsync mirror has room for one repository", p.Mirror, name)
	}
	// A list that cannot be read is replaced, and what it named stays.
	list, _ := os.ReadFile(filepath.Join(p.Mirror, listName))
	if r, err := newReader(list); err == nil {
		if time.Since(time.Unix(r.epoch, 0)).Abs() < epochLife && r.epoch < 1<<31 {
			p.epoch = r.epoch
		}
		_, _ = listEntries(r, func(e treeimage.Entry) error {
			p.previous = append(p.previous, e.Path)
			return nil
		})
	}
	return p.sums.CheckSigner(p.Mirror, p.Signer)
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

// publish writes the files, then the list, then what vouches for it. verify
// confirms that the tree has not changed since it was opened.
func (p *publisher) publish(ctx context.Context, tree snapshot.Snapshot, keep keepFunc, verify func() error) ([]format.PublishedFile, error) {
	root, list, err := p.describe(ctx, tree, keep)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Source, err)
	}
	sum, history := sha512.Sum512(list), p.sums.History[p.Name]
	if slices.Contains(history, p.Version) && (p.Version != history[len(history)-1] || sum != p.sums.Sums[listName]) {
		return nil, fmt.Errorf("version %s was already published in %s: choose a new --version", p.Version, p.Mirror)
	}
	// Nothing is replaced until it is known that the key signs.
	if _, err := p.sums.Marshal(ctx, p.Signer); err != nil {
		return nil, err
	}
	if err := p.install(ctx, tree, root, list, verify); err != nil {
		return nil, err
	}
	if !slices.Contains(history, p.Version) {
		history = append(history[max(len(history)+1-p.Keep, 0):], p.Version)
	}
	p.sums.Sums[listName], p.sums.Current = sum, []string{p.Name + "-" + p.Version}
	p.sums.History = map[string][]string{p.Name: history}
	if err := p.sums.Save(context.WithoutCancel(ctx), p.Mirror, p.Signer); err != nil {
		return nil, err
	}
	if !p.inPlace {
		tidyMirror(p.Mirror, root, p.previous)
	}
	_, err = slicedump.WriteDump(p.Mirror, listName, 0)
	return []format.PublishedFile{{Name: listName, Size: int64(len(list))}}, err
}

// install replaces the files and then the list, having written all of them aside.
func (p *publisher) install(ctx context.Context, tree snapshot.Snapshot, root *item, list []byte, verify func() error) error {
	var files *copier
	if !p.inPlace {
		var err error
		if files, err = stageTree(ctx, tree, root, p.Mirror, p.previous); err != nil {
			return err
		}
		defer files.close()
	}
	if err := verify(); err != nil {
		return err
	}
	f, err := durable.Create(filepath.Join(p.Mirror, listName), 0o644)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(list); err != nil {
		return err
	}
	if err := syncFilesystem(f.File); err != nil {
		return err
	}
	if !p.inPlace {
		if err := cmp.Or(root.each(files.install), syncFilesystem(f.File)); err != nil {
			return fmt.Errorf("copying to %s: %w", p.Mirror, err)
		}
	}
	return f.Commit()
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
