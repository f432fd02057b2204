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

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// epochLife is how long successive lists share an epoch. Times count from it, so a
// new one changes every record, and slicesync saves nothing.
const epochLife = 10 * 365 * 24 * time.Hour

// publisher adds one version to a mirror.
type publisher struct {
	copier
	shape listShape
	epoch int64
	// current is the mirror's list, or nil, and trusted is set if the index vouches for it.
	current publish.Listing
	trusted bool
}

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits {
	return publish.Traits{InPlace: true, CopiesLinks: true, IncludeRules: true}
}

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

// Plan implements [publish.Publisher]. A dsync mirror holds one version.
func (f Format) Plan(ctx context.Context, job *publish.Job) (plan publish.Plan, err error) {
	p := &publisher{copier: copier{Job: job}, shape: f.List.settle(job), epoch: min(time.Now().Unix(), 1<<31-1)}
	if p.Compression != "" {
		return plan, errors.New("a dsync mirror holds plain files, so --compression does not apply")
	}
	_, err = os.Stat(p.Source) // A URL or a label would seem to lie in the working directory.
	if err == nil && !p.InPlace() && (dirtree.Contains(p.Directory(), p.Source) || dirtree.Contains(p.Source, p.Directory())) {
		return plan, fmt.Errorf("%s and %s lie one within the other: give the same directory twice, or two apart", p.Source, p.Mirror)
	}
	plan = publish.Plan{
		Selects: p.selects, Unfit: unfit, Current: p.listCurrent, Check: p.listSource, Write: p.write,
		Drops: map[publish.Feature]string{publish.Xattrs: ""},
	}
	if !p.InPlace() {
		plan.Install = p.installAll
	}
	if !p.shape.owners {
		plan.Drops[publish.Owners] = "--owners"
	}
	if !p.shape.hardLinks {
		plan.Drops[publish.HardLinks] = "--hard-links"
	}
	p.readList(ctx)
	return plan, p.shape.ownRules(p.Rules).check()
}

// readList takes over the mirror's list. One that cannot be read is replaced, and what it named stays.
func (p *publisher) readList(ctx context.Context) {
	list, _ := publish.ReadFile(ctx, p.Mirror, listName, maxListSize)
	r, err := newReader(list)
	if err != nil {
		return
	}
	if time.Since(time.Unix(r.epoch, 0)).Abs() < epochLife && r.epoch < 1<<31 {
		p.epoch = r.epoch
	}
	p.Adopt(listName)
	p.previous = map[string]bool{}
	p.current, p.trusted = publish.Listing{}, len(p.Index.Sums) == 0 || p.Index.Check(listName, list) == nil
	_, _ = listEntries(r, func(e treeimage.Entry) error {
		p.current.Add(cmp.Or(e.Path, "."), e.Mode)
		if first, _, _ := strings.Cut(e.Path, "/"); first != "" && !reserved(first) {
			p.previous[ledgerName(e.Path, e.Mode)] = true
		}
		return nil
	})
}

func ledgerName(path string, mode snapshot.Mode) string {
	if mode.Type() == snapshot.TypeDir {
		return path + "/"
	}
	return path
}

func (p *publisher) listCurrent(context.Context) (publish.Listing, error) {
	if !p.trusted {
		return nil, fmt.Errorf("%s is damaged, or out of step with its index", listName)
	}
	return p.current, nil
}

func (p *publisher) selects(name string, kind snapshot.Mode) bool {
	rules, isDir := p.shape.ownRules(p.Rules), kind == snapshot.TypeDir
	switch {
	case p.InPlace() && reserved(name):
		return false
	case rules == nil:
		return p.Includes(name, kind)
	case !rules.includes(name, isDir):
		return false
	case isDir && slices.Contains(rules, publish.Rule{Pattern: path.Base(name), Exclude: true}):
		p.Log.Warn(fmt.Sprintf("the directory %q is published: only a pattern that ends in a slash, such as %q, excludes it", name, name+"/"))
	}
	return true
}

func unfit(name string, kind snapshot.Mode) publish.Feature {
	switch {
	case reserved(name):
		return "names that the mirror itself needs"
	case kind == snapshot.TypeSocket:
		return "sockets"
	}
	return ""
}

func (p *publisher) listSource(ctx context.Context) (err error) {
	if p.items, err = scan(p.Tree()); err != nil {
		return fmt.Errorf("%s: %w", p.Source, err)
	} else if p.InPlace() {
		return nil
	}
	return p.findAbsent(ctx)
}

// write sets the changed files and the list aside.
func (p *publisher) write(ctx context.Context) error {
	list, err := p.describe(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", p.Source, err)
	}
	if p.Again && sha512.Sum512(list) != p.Index.Sums[listName] {
		return publish.ErrOtherContent
	}
	if p.InPlace() {
		err = p.VerifyTree() // The list is about to change it.
	} else {
		err = p.stageAll(ctx)
	}
	if err != nil {
		return err
	}
	p.Index.Current = []string{p.Name + "-" + p.Version}
	staged, err := p.AddText(listName, publish.Listed, list)
	if err != nil {
		return err
	}
	p.Report(staged.Entry)
	return slicedump.Stage(p.Job, staged, publish.Trailing)
}

// describe reads the whole tree, and returns its list.
func (p *publisher) describe(ctx context.Context) ([]byte, error) {
	if root := p.items[0]; p.InPlace() {
		// Publishing changes the root's own time.
		root.Mtime = p.epoch
		for _, child := range root.children {
			root.Mtime = max(root.Mtime, child.Mtime)
		}
	}
	err := eachFile(ctx, p.items, func(ctx context.Context, _ int, it *item) error {
		if it.Size <= blockSize {
			return it.hash(ctx, p.Tree(), 0)
		}
		return it.hash(ctx, p.Tree(), blockSize)
	})
	if err != nil {
		return nil, err
	}
	return generate(p.items, p.epoch, p.shape)
}
