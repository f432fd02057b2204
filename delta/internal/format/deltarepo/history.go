package deltarepo

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// historyDir holds each version's repodata, under the time of its newest record. A version
	// enters it before any of its RPMs is copied, so that what a killed run left can be pruned.
	historyDir = patchdir.Dir + "/versions"
	// deltaPrefix starts the names of the deltas that the publisher makes.
	deltaPrefix = patchdir.Dir + "/delta-"
)

// versionDir returns the place of a version in the history.
func versionDir(v repodata.Repo) string { return fmt.Sprintf("%s/%d", historyDir, v.Timestamp()) }

// deltaDir returns the place of the delta that leads to a version.
func deltaDir(v repodata.Repo) string { return fmt.Sprintf("%s%d", deltaPrefix, v.Timestamp()) }

// history is what a mirror remembers of its versions.
type history struct {
	// live is the published version. If that cannot be read it is zero, and liveErr says why.
	live    repodata.Repo
	liveErr error
	// versions are oldest first and end with live, which another tool may have published.
	versions []repodata.Repo
	// abandoned ones were never published, or another tool has replaced them with an older one.
	abandoned []repodata.Repo
}

func readHistory(mirror string) (h history) {
	h.live, h.liveErr = repodata.OpenDir(mirror)
	dirs, _ := fs.Glob(os.DirFS(mirror), historyDir+"/*")
	for _, dir := range dirs {
		v, err := repodata.OpenDir(filepath.Join(mirror, dir))
		if err != nil {
			continue
		}
		switch entered := h.liveErr == nil && dir == versionDir(v); {
		case entered && v.Timestamp() < h.live.Timestamp():
			h.versions = append(h.versions, v)
		case entered && v.Timestamp() == h.live.Timestamp() && v.Revision == h.live.Revision && sameRecords(v, h.live):
			h.live.Source = v.Source
		default:
			h.abandoned = append(h.abandoned, v)
		}
	}
	slices.SortFunc(h.versions, func(a, b repodata.Repo) int { return cmp.Compare(a.Timestamp(), b.Timestamp()) })
	if h.liveErr == nil {
		h.versions = append(h.versions, h.live)
	}
	return h
}

func sameRecords(a, b repodata.Repo) bool {
	return len(a.Records) == len(b.Records) && !slices.ContainsFunc(a.Records, func(record repodata.Record) bool {
		other, _ := b.Record(record.Type)
		return record.Checksum != other.Checksum || record.Location != other.Location
	})
}

// enter copies a version's metadata into the history.
func (p *publisher) enter(v repodata.Repo) error {
	stage, err := repodata.NewStage(p.output(versionDir(v)))
	if err != nil {
		return err
	}
	defer stage.Discard()
	for _, record := range v.Records {
		href := record.Location.Href
		if err := copyChecked(v.Source.Name(href), filepath.Join(stage.Dir, path.Base(href)), record.Checksum, p.access); err != nil {
			return err
		}
	}
	if err := stage.WriteFile(repodata.RepomdPath, v.Text); err != nil {
		return err
	}
	return stage.Commit()
}

// expire chooses the versions that stay, and gives the ledger the files that only the others list.
func (p *publisher) expire() error {
	all := p.versions
	if !p.republishes {
		all = append(slices.Clip(all), p.next)
	}
	cut := max(len(all)-p.Kept, 0)
	p.kept, p.expired = all[cut:], slices.Concat(p.abandoned, all[:cut])
	if len(p.expired) == 0 && !p.OwnsAny() {
		return nil // That spares reading the kept versions.
	}
	needed, err := pathsOfAll(p.kept[:len(p.kept)-1])
	if err != nil {
		p.Log.Warn(fmt.Sprintf("old versions are not removed: %v", err))
		p.kept, p.expired = slices.Concat(p.abandoned, all), nil
	}
	dropped, err := pathsOfAll(p.expired) // A damaged version's RPMs stay.
	if err != nil && p.Purge {
		return fmt.Errorf("--purge cannot tell which packages an older version has: %w", err)
	}
	maps.Copy(needed, p.listed)
	for name, kind := range dropped {
		if kind == snapshot.TypeDir {
			name += "/"
		}
		p.Drop(name)
	}
	p.Need(slices.Collect(maps.Keys(needed))...)
	return nil
}

// pruneHistory lists the deltas that stay, and removes the others and the entries of
// the versions that are not kept.
func (p *publisher) pruneHistory(ctx context.Context) error {
	expired := map[string]bool{}
	entries, _ := fs.Glob(os.DirFS(p.Directory()), historyDir+"/*")
	for _, dir := range entries {
		expired[dir] = true
	}
	for _, v := range p.expired {
		expired[deltaDir(v)] = true
	}
	for _, v := range p.kept {
		delete(expired, versionDir(v))
		delete(expired, deltaDir(v))
	}
	if err := p.writeIndexes(ctx, expired); err != nil {
		return err
	}
	for dir := range expired {
		if err := os.RemoveAll(p.path(dir)); err != nil && p.Purge {
			return err
		} else if err != nil {
			p.Log.Warn(fmt.Sprintf("removing old versions: %v", err))
		}
	}
	return nil
}

// writeIndexes lists each delta that has not expired in its dialect's index. A purge adds
// them all to expired instead, since each tells of an older version.
func (p *publisher) writeIndexes(ctx context.Context, expired map[string]bool) error {
	entries, err := os.ReadDir(p.path(patchdir.Dir))
	if err != nil {
		return err
	}
	indexes := map[patchdir.Dialect]patchdir.Index{patchdir.Deltametadata: nil, patchdir.Removed: nil}
	for _, entry := range entries {
		dir := patchdir.Dir + "/" + entry.Name()
		if !entry.IsDir() || dir == historyDir || expired[dir] {
			continue
		}
		switch link, dialect, err := patchdir.LinkTo(p.Directory(), dir); {
		case p.Purge && (err == nil || dir == deltaDir(p.next)):
			expired[dir] = true
		case err != nil:
			p.Log.Warn(fmt.Sprintf("a delta is left out of the index: %v", err))
		default:
			if indexes[dialect] = append(indexes[dialect], link); dir == deltaDir(p.next) {
				p.Report(publish.Entry{Name: dir, Size: link.Cost(nil)})
			}
		}
	}
	for dialect, index := range indexes {
		var data []byte
		if len(index) == 0 {
			err = p.Mirror.Remove(ctx, dialect.IndexPath())
		} else if data, err = index.Encode(dialect); err == nil {
			err = publish.WriteFile(ctx, p.Mirror, dialect.IndexPath(), data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
