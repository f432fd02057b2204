package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/publish/replica"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/fetch/bucket"
)

// DamagedFile is a file of a mirror that is missing, or is not what the index says.
type DamagedFile = replica.Damage

// MirrorVerification is the outcome of [Syncer.VerifyMirror].
type MirrorVerification struct {
	Name string `json:"name"`
	// Versions are those that the mirror offers, oldest first.
	Versions []string `json:"versions"`
	// Files and Checked count the files and the bytes that were read.
	Files   int           `json:"files"`
	Checked int64         `json:"checked"`
	Damaged []DamagedFile `json:"damaged_files"`
}

// VerifyMirror checks every file that the source's index leads to, on the source alone. With
// repair it replaces the damaged ones from [Options.Mirrors], in a source that is a directory
// or a bucket. Damage is a result, not an error.
func (s *Syncer) VerifyMirror(ctx context.Context, repair bool) (result MirrorVerification, err error) {
	alone := s.opts
	alone.Mirrors = nil
	origin, err := alone.origin()
	if err != nil {
		return result, err
	}
	defer origin.Client.Close()
	switch {
	case repair && len(s.opts.Mirrors) == 0:
		return result, fmt.Errorf("%w: --repair needs a --mirror to take the files from", ErrOptions)
	case repair && !origin.Client.IsLocal() && !bucket.IsLocation(s.opts.Source):
		return result, fmt.Errorf("%w: %s cannot be written to; to repair it, name its directory or bucket", ErrOptions, origin.Label)
	}
	a := &audit{Syncer: s, source: origin.Client}
	if err := a.readIndex(ctx); err != nil {
		return result, err
	}
	if result, err = a.check(ctx); err != nil || len(result.Damaged) == 0 {
		return result, err
	}
	if repair {
		return result, a.repair(ctx, result.Damaged)
	}
	return result, a.checkUnchanged(ctx)
}

// audit is one check of a mirror.
type audit struct {
	*Syncer
	// source reads the mirror that is checked, and no other.
	source *fetch.Client
	offer  index.Offer
	// unreadable, if set, is why the offer is another mirror's.
	unreadable error
	files      map[string]format.File
}

// readIndex falls back on the other mirrors, since an index may lead to damaged files itself.
func (a *audit) readIndex(ctx context.Context) (err error) {
	if a.offer, a.unreadable = a.newestOffer(ctx, a.source); a.unreadable == nil || len(a.opts.Mirrors) == 0 {
		return a.unreadable
	}
	if a.offer, err = a.newestOffer(ctx, a.origin.Client); err != nil {
		return a.unreadable
	}
	return nil
}

// checkUnchanged keeps a publication during the check from passing for damage.
func (a *audit) checkUnchanged(ctx context.Context) error {
	now, err := a.newestOffer(ctx, a.source)
	if err != nil && a.unreadable == nil {
		return err
	}
	if before := a.offer.Head(); err == nil && (now.Head().Release != before.Release || now.Head().Stamp.Serial != before.Stamp.Serial) {
		return fmt.Errorf("%s changed while it was checked: run the command again", a.origin.Label)
	}
	return nil
}

func (a *audit) allMirrors() *fetch.Client { return a.origin.Rebase(a.origin.Client, a.offer.File) }

// list returns the mirror's files, and the client that reads them.
func (a *audit) list(ctx context.Context) ([]format.File, *fetch.Client, error) {
	job := &format.CopyJob{Client: a.origin.Rebase(a.source, a.offer.File)}
	job.Obtain = func(ctx context.Context, release format.Release, lazy bool, use func(format.Image, string) error) error {
		lease, err := a.Fetch(ctx, release.ID, FetchOptions{Lazy: lazy})
		if err != nil {
			return err
		}
		defer lease.Close()
		return use(lease.gen.image, a.cache.GenerationDir(lease.record.Key))
	}
	files, err := filesOf(ctx, a.offer, job)
	mirror := job.Client
	if job.Client = a.allMirrors(); err != nil && len(a.opts.Mirrors) > 0 {
		files, err = filesOf(ctx, a.offer, job)
	}
	a.files = map[string]format.File{}
	for _, file := range files {
		a.files[file.Name] = file
	}
	return files, mirror, err
}

func (a *audit) check(ctx context.Context) (result MirrorVerification, err error) {
	files, mirror, err := a.list(ctx)
	if err != nil {
		return result, err
	}
	metered := mirror.Metered(nil)
	if result.Files, result.Damaged, err = replica.Check(ctx, metered, files); err != nil {
		return result, err
	}
	// Another mirror's index counts only if it is the source's too.
	if a.unreadable != nil && slices.ContainsFunc(result.Damaged, func(d DamagedFile) bool { return a.files[d.Name].Role == format.IndexPart }) {
		return MirrorVerification{}, a.unreadable
	}
	result.Name, result.Checked = a.offer.Head().Name, metered.Fetched()
	for _, release := range a.offer.Releases() {
		result.Versions = append(result.Versions, release.Version)
	}
	result.Damaged, err = a.trace(ctx, mirror, append([]DamagedFile{}, result.Damaged...))
	return result, err
}

// trace fills in the versions of a format whose versions share files.
func (a *audit) trace(ctx context.Context, mirror *fetch.Client, damaged []DamagedFile) ([]DamagedFile, error) {
	tracer, ok := a.offer.Index.(format.DamageTracer)
	if !ok {
		return damaged, nil
	}
	names := map[string]bool{}
	for _, file := range damaged {
		names[file.Name] = true
	}
	broken, err := tracer.Broken(ctx, a.env("", a.allMirrors()), mirror, names)
	for i, file := range damaged {
		damaged[i].Versions = append(file.Versions, broken[file.Name]...)
	}
	for _, name := range slices.Sorted(maps.Keys(broken)) {
		if !names[name] {
			damaged = append(damaged, DamagedFile{Name: name, Problem: "incomplete", Versions: broken[name]})
			delete(a.files, name) // Another copy would be no better.
		}
	}
	return damaged, err
}

func (a *audit) repair(ctx context.Context, damaged []DamagedFile) (err error) {
	location := a.opts.Source
	if a.source.IsLocal() {
		location = a.origin.Rebase(a.source, a.offer.File).URL("")
	}
	mirror, err := openMirror(location, a.opts.Log, a.source.ReportProgress)
	if err != nil {
		return err
	}
	lock, err := mirror.Lock(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	if err := a.checkUnchanged(ctx); err != nil {
		return err
	}
	for i, damage := range damaged {
		file, known := a.files[damage.Name]
		if !known {
			continue
		}
		err := replica.Repair(ctx, mirror, a.allMirrors(), file)
		if format.IsFinal(ctx, err) {
			return cmp.Or(err, ctx.Err())
		}
		if damaged[i].Repaired = err == nil; err != nil {
			a.opts.Log.Warn(fmt.Sprintf("%s is not repaired: %v", file.Name, err))
		}
	}
	return nil
}
