package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// Amends reports whether the new version is made from the current one.
func (r Request) Amends() bool { return r.Into != "" || len(r.Remove) > 0 }

// cleanPaths makes the paths of an amendment those of a walk.
func (r *Request) cleanPaths() (err error) {
	clean := func(flag, name string) string {
		cleaned := path.Clean("/" + name)[1:]
		if cleaned == "" || slices.Contains(strings.Split(name, "/"), "..") || strings.Contains(name, "\x00") {
			err = usage("%s %q is no path below the root of the tree", flag, name)
		}
		return cleaned
	}
	if r.Into != "" {
		r.Into = clean("--into", r.Into)
	}
	r.Remove = slices.Clone(r.Remove)
	for i, name := range r.Remove {
		r.Remove[i] = clean("--remove", name)
	}
	if r.Into == "" && r.Amends() && r.Source != "" {
		return usage("--remove changes the current version, so it takes a SOURCE only with --into")
	}
	return err
}

// currentTree opens the version that the mirror has. The lock is held, so it stays current.
func (j *Job) currentTree(ctx context.Context, plan Plan) (snapshot.Snapshot, error) {
	if !j.hasVersion {
		return nil, fmt.Errorf("%s has no version of %q to change: publish a whole tree first", j.Mirror, j.Name)
	} else if err := j.refusal(); err != nil {
		return nil, err
	} else if plan.Open != nil {
		return plan.Open()
	}
	var keys []byte
	if j.hasSigned(j.IndexText) {
		var err error
		if keys, err = j.Signer.KeyFile(nil); err != nil {
			return nil, err
		}
	}
	current, err := j.FetchCurrent(ctx, j.report.Format, keys)
	if err != nil {
		return nil, err
	}
	j.Defer(current.Close)
	return current.Tree, nil
}

// withAmended is [Job.withSource] for the current version with the request's changes.
func (j *Job) withAmended(ctx context.Context, plan Plan, keep dirtree.Filter, use func() error) error {
	current, err := j.currentTree(ctx, plan)
	if err != nil {
		return err
	}
	for _, name := range j.Remove {
		if _, err := snapshot.Resolve(current, name); errors.Is(err, fs.ErrNotExist) && !j.Again {
			return fmt.Errorf("the current version in %s has no %q to remove", j.Mirror, name)
		}
	}
	base, err := j.changedView(plan, nil)
	if base == nil && err == nil {
		base = newView(current)
		err = base.filter(func(name string, kind snapshot.Mode) bool {
			return name != j.Into && !slices.Contains(j.Remove, name) && keep(name, kind)
		})
	}
	if err != nil {
		return err
	} else if j.Into == "" {
		j.source = source{view: base, verify: func() error { return nil }}
		return use()
	}
	return j.withSource(ctx, plan, func(name string, kind snapshot.Mode) bool { return keep(j.Into+"/"+name, kind) }, func() error {
		top, err := snapshot.Resolve(j.source.view, j.source.file)
		if err != nil {
			return err
		}
		attr, err := j.source.view.Stat(top)
		for name, kind := j.Into, attr.Mode.Type(); name != "."; name, kind = path.Dir(name), snapshot.TypeDir {
			if !plan.Selects(name, kind) {
				return fmt.Errorf("%q is left out of the versions in %s: choose another path, or other patterns", name, j.Mirror)
			}
		}
		tree, errGraft := newGraft(base, j.Into, j.source.view, top)
		if err = cmp.Or(err, errGraft); err != nil {
			return err
		}
		j.refuseEmptying(current, top, attr.Mode.Type())
		j.source = source{view: newView(tree), verify: j.source.verify}
		return use()
	})
}

// refuseEmptying catches a source that is not mounted, or a file in place of an archive, though it
// replaces under half of the version. top is the source's own node. Errors are left to the walks that follow.
func (j *Job) refuseEmptying(current snapshot.Snapshot, top snapshot.Node, kind snapshot.Mode) {
	problem, advice := "one file", "give --into the path of that file"
	if kind == snapshot.TypeDir {
		if entries, err := j.source.view.ReadDir(top); len(entries) > 0 || err != nil {
			return
		}
		problem, advice = "empty", "check that it is the right tree and is mounted"
	}
	replaced, err := snapshot.Resolve(current, j.Into)
	if err != nil {
		return
	}
	before := -1 // The directory itself does not count.
	_ = snapshot.Walk(current, replaced, func(string, snapshot.Node, snapshot.Attr) error {
		before++
		return nil
	})
	if before >= minShrinkable {
		j.refuse(Shrink, nil, fmt.Sprintf("%s is %s, where %q has %d entries", j.Source, problem, j.Into, before), advice)
	}
}
