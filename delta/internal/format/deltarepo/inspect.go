package deltarepo

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"text/tabwriter"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// Inspect implements [format.Inspector] for a repository, a delta or an index.
func (Format) Inspect(_ context.Context, w io.Writer, target string) error {
	r := report{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} // It writes nothing before Flush.
	index, err := readIndexFile(target)
	switch root, asIndex := rootOf(target), patchdir.Dir+"/"+filepath.Base(target); {
	case err == nil:
		r.index(index)
	case asIndex == patchdir.Deltametadata.IndexPath() || asIndex == patchdir.Removed.IndexPath():
		return err
	case !holdsRepomd(root):
		return format.ErrAbsent
	default:
		err = r.directory(root)
	}
	if err != nil {
		return err
	}
	return r.Flush()
}

func readIndexFile(path string) (patchdir.Index, error) {
	data, err := bounded.ReadFile(path, patchdir.MaxIndexSize)
	if err != nil {
		return nil, err
	}
	index, err := patchdir.ParseIndex(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return index, nil
}

type report struct{ *tabwriter.Writer }

func (r report) line(label, value string) {
	fmt.Fprintf(r, "%s:\t%s\n", label, textfile.Printable(value))
}

func (r report) version(label string, v patchdir.Version) {
	if v.Revision == "" {
		r.line(label, v.Hash.String())
		return
	}
	r.line(label, fmt.Sprintf("%s, revision %s", v.Hash, v.Revision))
}

func (r report) index(index patchdir.Index) {
	r.line("format", "DeltaRepo index")
	r.line("deltas", fmt.Sprint(len(index)))
	for _, link := range index {
		r.line("delta", fmt.Sprintf("%s, %d bytes", link.Location.Href, link.Cost(nil)))
		r.version("  from", link.From)
		r.version("  to", link.To)
	}
}

func (r report) directory(root string) error {
	repo, err := patchdir.OpenLayout(root)
	if err != nil {
		return err
	}
	var packages []repodata.Package
	if primary, ok := repo.File(repodata.Primary); ok {
		if packages, err = primary.Packages(); err != nil {
			return err
		}
	}
	if patchdir.IsDelta(repo.Repomd) {
		err = r.delta(repo, packages)
	} else {
		err = r.repository(repo, packages)
	}
	for _, record := range repo.Records {
		r.line("file", fmt.Sprintf("%s, %d bytes, %s", record.Type, record.Size, record.Location.Href))
	}
	return err
}

func (r report) delta(repo repodata.Repo, added []repodata.Package) error {
	delta, err := patchdir.Open(repo)
	if err != nil {
		return err
	}
	r.line("format", fmt.Sprintf("DeltaRepo delta, %s dialect", delta.Dialect))
	r.version("from", delta.From)
	r.version("to", delta.To)
	r.line("packages", fmt.Sprintf("%d added, %d removed", len(added), len(delta.RemovedPackages)))
	return nil
}

func (r report) repository(repo repodata.Repo, packages []repodata.Package) error {
	statedType, statedID, stated := repo.StatedID()
	hash, err := repodata.ContentHash(cmp.Or(statedType, repodata.SHA256), packages)
	if err != nil {
		return fmt.Errorf("%s: %w", repo.Source.Name(repodata.RepomdPath), err)
	}
	r.line("format", "RPM repository")
	r.line("revision", repo.Revision)
	r.line("updated", time.Unix(int64(repo.Timestamp()), 0).UTC().Format(time.DateTime))
	r.line("packages", fmt.Sprint(len(packages)))
	r.line("repoid", hash.String())
	if sum, _ := repodata.ParseChecksum(statedType, statedID); stated && sum != hash {
		r.line("warning", "repomd.xml states another id, "+statedID)
	}
	return nil
}
