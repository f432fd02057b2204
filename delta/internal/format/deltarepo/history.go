package deltarepo

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const (
	// historyDir holds each version's repodata, under the time of its newest record.
	historyDir = patchdir.Dir + "/versions"
	// deltaPrefix starts the names of the deltas that the publisher makes.
	deltaPrefix     = "delta-"
	abandonedPrefix = "abandoned-"
	waitingPrefix   = "waiting-"
)

// version is the metadata of one publication, as the mirror's history holds it.
type version struct {
	repodata.Repo
	root string
}

// deltaDir returns the place of the delta that leads to v.
func (v *version) deltaDir() string {
	return fmt.Sprintf("%s/%s%d", patchdir.Dir, deltaPrefix, v.Timestamp())
}

func (v *version) packages() ([]repodata.Package, error) {
	primary, err := v.Primary()
	if err != nil {
		return nil, err
	}
	return primary.Packages()
}

// history is what a mirror remembers of its versions. A version enters it before
// any of its RPMs is copied, so that what a killed publisher left can be pruned.
type history struct {
	mirror string
	log    *slog.Logger
	// versions are oldest first and end with live, which is nil on a new mirror.
	versions  []*version
	live      *version
	abandoned []*version
	access    durable.Access
}

// output is a repository below the mirror, or the mirror itself.
func (h *history) output(root string) repodata.Output {
	return repodata.Output{Root: root, Access: h.access}
}

func (h *history) dir() string { return filepath.Join(h.mirror, historyDir) }

func (h *history) rootFor(repomd *repodata.Repomd) string {
	return filepath.Join(h.dir(), fmt.Sprint(repomd.Timestamp()))
}

// openHistory reads a mirror's history, and enters the published repodata in it if
// another tool put that there.
func openHistory(mirror string, log *slog.Logger) (*history, error) {
	access, err := durable.AccessOf(mirror)
	if err != nil {
		return nil, err
	}
	h := &history{mirror: mirror, log: log, access: access}
	if err := access.MkdirAll(h.dir()); err != nil {
		return nil, err
	}
	h.removeLeftovers()
	published, err := repodata.OpenDir(mirror)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn(fmt.Sprintf("the published metadata is replaced with no delta: %v", err))
	}
	if err := h.load(published.Repomd); err != nil || published.Repomd == nil || h.live != nil {
		return h, err
	}
	text, err := repodata.Directory(mirror).ReadRepomd(repodata.RepomdPath)
	if err == nil {
		err = h.add(published, published.Repomd, text)
	}
	if err != nil {
		log.Warn(fmt.Sprintf("the published metadata is replaced with no delta: %v", err))
	}
	return h, nil
}

func (h *history) removeLeftovers() {
	durable.RemoveLeftovers(filepath.Join(h.mirror, patchdir.Dir))
	for _, pattern := range []string{repodata.StagePattern, historyDir + "/" + waitingPrefix + "*"} {
		names, _ := fs.Glob(os.DirFS(h.mirror), pattern)
		for _, name := range names {
			_ = os.RemoveAll(filepath.Join(h.mirror, name))
		}
	}
}

// load sorts the entries into those up to the published version, which may be nil,
// and those that never were published.
func (h *history) load(published *repodata.Repomd) error {
	entries, err := os.ReadDir(h.dir())
	if err != nil {
		return err
	}
	for _, entry := range entries {
		root := filepath.Join(h.dir(), entry.Name())
		repo, err := repodata.OpenDir(root)
		if err != nil {
			_ = os.RemoveAll(root)
			continue
		}
		v := &version{repo, root}
		switch entered := published != nil && root == h.rootFor(repo.Repomd); {
		case entered && v.Timestamp() < published.Timestamp():
			h.versions = append(h.versions, v)
		case entered && v.Timestamp() == published.Timestamp() && v.Revision == published.Revision && sameRecords(v.Repomd, published):
			h.versions, h.live = append(h.versions, v), v
		default:
			if err := h.abandon(v); err != nil {
				return err
			}
		}
	}
	slices.SortFunc(h.versions, func(a, b *version) int { return cmp.Compare(a.Timestamp(), b.Timestamp()) })
	return nil
}

func (h *history) abandon(v *version) error {
	root := filepath.Join(h.dir(), abandonedPrefix+rand.Text())
	h.abandoned = append(h.abandoned, &version{repodata.Repo{Repomd: v.Repomd, Source: repodata.Directory(root)}, root})
	return os.Rename(v.root, root)
}

// add makes the files of source, under the given repomd.xml, the live version.
func (h *history) add(source repodata.Repo, repomd *repodata.Repomd, text []byte) error {
	root := h.rootFor(repomd)
	stage, err := repodata.NewStage(h.output(root))
	if err != nil {
		return err
	}
	defer stage.Discard()
	for _, record := range repomd.Records {
		href := record.Location.Href
		if err := copyChecked(source.Source.Name(href), filepath.Join(stage.Dir, path.Base(href)), record.Checksum, h.access); err != nil {
			return err
		}
	}
	if err := stage.WriteFile(repodata.RepomdPath, text); err != nil {
		return err
	}
	if err := stage.Commit(); err != nil || h.live != nil && h.live.root == root {
		return err
	}
	h.live = &version{repodata.Repo{Repomd: repomd, Source: repodata.Directory(root)}, root}
	h.versions = append(h.versions, h.live)
	return nil
}

// kept returns the newest versions, oldest first.
func (h *history) kept(keep int) []*version { return h.versions[max(len(h.versions)-keep, 0):] }

// lists reports whether any version has a metadata file of that name.
func (h *history) lists(name string) bool {
	return slices.ContainsFunc(slices.Concat(h.versions, h.abandoned), func(v *version) bool {
		return slices.ContainsFunc(v.Records, func(r repodata.Record) bool { return path.Base(r.Location.Href) == name })
	})
}

// deltaDirs lists the directories beside the indexes: the expired ones, which lead
// to a version of the history that is not kept, and the others.
func (h *history) deltaDirs(keep int) (current, expired []string, err error) {
	entries, err := os.ReadDir(filepath.Join(h.mirror, patchdir.Dir))
	for _, entry := range entries {
		dir := patchdir.Dir + "/" + entry.Name()
		leadsTo := func(v *version) bool { return v.deltaDir() == dir }
		switch {
		case !entry.IsDir() || dir == historyDir:
		case slices.ContainsFunc(slices.Concat(h.versions, h.abandoned), leadsTo) && !slices.ContainsFunc(h.kept(keep), leadsTo):
			expired = append(expired, dir)
		default:
			current = append(current, dir)
		}
	}
	return current, expired, err
}

// writeIndexes lists each current delta in its dialect's index, and returns them all.
func (h *history) writeIndexes(keep int) (all patchdir.Index, err error) {
	dirs, _, err := h.deltaDirs(keep)
	if err != nil {
		return nil, err
	}
	indexes := map[patchdir.Dialect]patchdir.Index{patchdir.Deltametadata: nil, patchdir.Removed: nil}
	for _, dir := range dirs {
		link, dialect, err := patchdir.LinkTo(h.mirror, dir)
		if err != nil {
			h.log.Warn(fmt.Sprintf("a delta is left out of the index: %v", err))
			continue
		}
		indexes[dialect], all = append(indexes[dialect], link), append(all, link)
	}
	for dialect, index := range indexes {
		name := filepath.Join(h.mirror, dialect.IndexPath())
		if len(index) == 0 {
			_ = os.Remove(name)
			continue
		}
		data, err := index.Encode(dialect)
		if err == nil {
			err = h.access.WriteFile(name, data)
		}
		if err != nil {
			return nil, err
		}
	}
	return all, nil
}
