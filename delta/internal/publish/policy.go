package publish

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"sync"
	"syscall"

	"github.com/deltafs/deltafs/snapshot"
)

const (
	// minShrinkable is the fewest entries that a version must have for the next to be too small.
	minShrinkable = 10
	// maxNotedPaths keeps the index small. Further private paths need consent each time.
	maxNotedPaths = 1000
)

// policy decides what of a tree may be published, for every format.
type policy struct {
	*Job
	plan Plan
	// current is the mirror's version, or nil. Most runs need not read it.
	current func() Listing

	// listing has the tree's private directories, or private paths if those are to be noted, and in a dry run all paths.
	listing        Listing
	keys, narrowed []string
	// private has the paths that are private and were not, but for those below another.
	private []string
	exposed map[string]bool
	lost    map[Feature][]string
}

func newPolicy(ctx context.Context, job *Job, plan Plan) *policy {
	p := &policy{Job: job, plan: plan, listing: Listing{}, exposed: map[string]bool{}, lost: map[Feature][]string{}}
	p.current = sync.OnceValue(func() Listing {
		if !job.hasVersion {
			return nil
		}
		listing, err := plan.Current(ctx)
		if err != nil {
			job.Log.Warn(fmt.Sprintf("the mirror's current version cannot be compared with the new one: %v", err))
			return nil
		}
		return listing
	})
	return p
}

// keep says whether a path of the source belongs to the version.
func (p *policy) keep(name string, kind snapshot.Mode) bool {
	if !p.plan.Selects(name, kind) {
		return false
	}
	if p.plan.Unfit == nil {
		return true
	}
	feature := p.plan.Unfit(name, kind)
	if feature != "" {
		p.lost[feature] = append(p.lost[feature], name)
	}
	return feature == ""
}

// admit makes the view what is to be published, fills in the report, and returns any refusal.
func (p *policy) admit(ctx context.Context) error {
	findings, failure := p.inspect(ctx, p.plan)
	view := p.source.view
	err := snapshot.Walk(view, view.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		if attr.Nlink > 1 || attr.Mtime == view.latest {
			original, err := view.Snapshot.Stat(node)
			if err != nil {
				return err
			}
			p.source.clamped = p.source.clamped || original.Mtime != attr.Mtime
			attr.Mode = original.Mode // Another name of the file may have had it narrowed.
		}
		p.judge(name, node, attr, findings[node])
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	p.refuseFindings()
	p.refuseShrinking()
	if p.drops(Modes) {
		p.notePrivate()
	}
	if p.DryRun {
		p.compare()
	}
	// A file that could not be read is likely to be among the refused, which says more.
	if err := cmp.Or(p.refusal(), failure); err != nil {
		return err
	}
	if p.Again && p.dryRunBase() != nil && len(p.report.Added)+len(p.report.Removed) > 0 {
		return ErrOtherContent
	}
	if p.plan.Check == nil {
		return nil
	}
	err = p.plan.Check(ctx)
	return cmp.Or(err, p.refusal())
}

func (p *policy) counts(name string) bool {
	return name != "." && (p.plan.Counts == nil || p.plan.Counts(name))
}

func (p *policy) judge(name string, node snapshot.Node, attr snapshot.Attr, found finding) {
	var size int64
	if attr.Mode.Type() == snapshot.TypeRegular {
		size = attr.Size
	}
	if p.report.Bytes += size; p.counts(name) {
		p.report.Entries++
	}
	if found.hasKey {
		p.keys = append(p.keys, name)
	}
	plain := attr.Mode &^ found.denied
	if !isPublic(plain) || p.DryRun || len(p.listing) > 0 && p.listing[path.Dir(name)] {
		p.listing.Add(name, plain)
		if p.judgeAccess(name); attr.Mode.Type() != snapshot.TypeDir && !p.DryRun && !p.drops(Modes) {
			delete(p.listing, name)
		}
	}
	if _, had := p.dryRunBase()[name]; p.DryRun && !had && name != "." {
		p.report.Added, p.report.AddedBytes = append(p.report.Added, name), p.report.AddedBytes+size
	}
	if len(p.plan.Drops) > 0 {
		p.judgeLosses(name, node, attr, found)
	}
}

func (p *policy) dryRunBase() Listing {
	if !p.DryRun {
		return nil
	}
	return p.current()
}

func (p *policy) judgeAccess(name string) {
	if !p.listing[name] || slices.Contains(p.Accept, Private) || p.wasPrivate(name) {
		return
	}
	if name == "." || !p.exposed[path.Dir(name)] {
		p.private = append(p.private, name)
	}
	p.exposed[name] = true
}

func (p *policy) wasPrivate(name string) bool {
	if p.drops(Modes) {
		return slices.Contains(p.Remember(privateNote, nil), pathDigest(name))
	}
	if p.plan.Open == nil || !p.hasVersion {
		return p.current()[name]
	}
	// What cannot be read counts as public, so that it takes consent.
	current, err := p.plan.Open()
	for ; err == nil; name = path.Dir(name) {
		var node snapshot.Node
		if node, err = snapshot.Resolve(current, name); err == nil {
			attr, err := snapshot.PlainStat(current, node)
			if err != nil || !isPublic(attr.Mode) || name == "." {
				return err == nil && !isPublic(attr.Mode)
			}
		}
	}
	return false
}

// notePrivate has the index remember what a format without modes cannot show.
func (p *policy) notePrivate() {
	digests := []string{}
	for name, private := range p.listing {
		if private {
			digests = append(digests, pathDigest(name))
		}
	}
	slices.Sort(digests)
	p.Remember(privateNote, digests[:min(len(digests), maxNotedPaths)])
}

func pathDigest(name string) string { return fmt.Sprintf("%.12x", sha256.Sum256([]byte(name))) }

func (p *policy) drops(feature Feature) bool {
	_, dropped := p.plan.Drops[feature]
	return dropped
}

// judgeLosses notes what the format drops of a node, and narrows the mode so that nobody gains by it.
func (p *policy) judgeLosses(name string, node snapshot.Node, attr snapshot.Attr, found finding) {
	lose := func(feature Feature, has bool) {
		if has && p.drops(feature) {
			p.lost[feature] = append(p.lost[feature], name)
		}
	}
	kind, mode := attr.Mode.Type(), attr.Mode
	lose(HardLinks, kind == snapshot.TypeRegular && attr.Nlink > 1)
	lose(Xattrs, found.hasXattrs)
	if p.drops(Xattrs) {
		mode &^= found.denied
	}
	setID := func(mode snapshot.Mode) bool {
		return kind == snapshot.TypeRegular && mode&(syscall.S_ISUID|syscall.S_ISGID) != 0
	}
	if p.drops(Modes) {
		lose(Modes, !isPublic(attr.Mode&^found.denied) || setID(mode))
		return
	}
	if p.drops(Owners) && kind != snapshot.TypeSymlink {
		owned := mode
		mode = forRoot(mode, attr.UID, attr.GID)
		lose(Owners, setID(owned&^mode))
	}
	if mode != attr.Mode {
		p.source.view.modes[node] = mode
		if (attr.Mode&^mode)&0o555 != 0 {
			p.narrowed = append(p.narrowed, name)
		}
	}
}

// forRoot returns the mode with which a node gives nobody more when it belongs to root.
func forRoot(mode snapshot.Mode, uid, gid uint32) snapshot.Mode {
	allowed := snapshot.Mode(0o7) // What the group and the others may keep.
	if uid != 0 {
		mode &^= syscall.S_ISUID
		allowed &= mode >> 6
	}
	if gid != 0 {
		allowed &= mode >> 3 & mode
		if mode.Type() != snapshot.TypeDir {
			mode &^= syscall.S_ISGID
		}
	}
	if kind := mode.Type(); kind == snapshot.TypeRegular || kind == snapshot.TypeDir {
		allowed |= 0o2 // Nobody can write to these in a mount.
	}
	return mode&^0o77 | mode&(allowed*0o11)
}

// RefusePrivate is for [Plan.Check], in a format that also publishes files outside the tree.
func (j *Job) RefusePrivate(paths []string) {
	j.refuse(Private, paths, "not everybody may read "+someOf(paths)+", but all who can reach the mirror could",
		"leave such paths out with --exclude, open them with chmod")
}

func (p *policy) refuseFindings() {
	if len(p.keys) > 0 {
		p.refuse(SigningKey, p.keys, "the secret signing key is in "+someOf(p.keys), "move it out of the tree, or leave it out with --exclude")
	}
	if len(p.private) > 0 {
		p.RefusePrivate(p.private)
	}
	for _, feature := range slices.Sorted(maps.Keys(p.lost)) {
		remedy, keeping := "leave such paths out with --exclude, choose another format", "choose another format"
		if flag := p.plan.Drops[feature]; flag != "" {
			remedy, keeping = "record them with "+flag, "give "+flag
		}
		if feature == HardLinks { // Copies have the same names, bytes and rights.
			p.Log.Warn(fmt.Sprintf("clients get copies in place of the hard links %s; to keep them, %s", someOf(p.lost[feature]), keeping))
			continue
		}
		p.refuse(Lossy, p.lost[feature], fmt.Sprintf("the %s format would lose %s, at %s", p.report.Format, feature, someOf(p.lost[feature])), remedy)
	}
	if len(p.narrowed) > 0 && p.refusal() == nil {
		p.Log.Warn(fmt.Sprintf("fewer users may use %s on the clients, since the mirror lacks their owners or access control lists", someOf(p.narrowed)))
	}
}

func (p *policy) refuseShrinking() {
	before, err := strconv.ParseInt(p.RememberText(entriesNote, ""), 10, 64)
	if err != nil {
		for name := range p.current() {
			if p.counts(name) {
				before++
			}
		}
	}
	now := p.report.Entries
	if p.hasVersion && !p.Again && before >= minShrinkable && 2*now < before {
		p.refuse(Shrink, nil, fmt.Sprintf("with %s, the number of entries would fall from %d to %d", p.Source, before, now),
			"check that it is the right tree and is mounted")
	}
	if p.RememberText(entriesNote, strconv.FormatInt(now, 10)); p.plan.Changes != nil {
		p.RememberText(bytesNote, strconv.FormatInt(p.report.Bytes, 10))
	}
}

// compare completes the report of a dry run.
func (p *policy) compare() {
	for name := range p.current() {
		if _, stays := p.listing[name]; !stays && name != "." {
			p.report.Removed = append(p.report.Removed, name)
		}
	}
	slices.Sort(p.report.Removed)
}
