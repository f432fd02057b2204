package deltarepo

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

const parallelDownloads = 3

// update builds the generation of one repomd.xml.
type update struct {
	job    *format.Job
	origin *origin
	store  *treeimage.Store
	// files is the new metadata, as far as it is here.
	files stored
	// fetched counts the bytes that went into the image from the network.
	fetched int64
}

func newUpdate(ctx context.Context, job *format.Job, o *origin) (*update, error) {
	store, err := treeimage.OpenStore(job.Env)
	if err != nil {
		return nil, err
	}
	files := stored{store, map[repodata.Type]treeimage.Content{}, job.Client.URL}
	for _, record := range o.repomd.Records {
		size := record.Size
		if size == 0 { // the original createrepo states none
			if size, err = job.Client.Size(ctx, record.Location.Href); err != nil {
				return nil, err
			}
		}
		content, err := contentOf(record.Checksum.Type, record.Checksum.Hex, size)
		if size > repodata.MaxFileSize {
			err = fmt.Errorf("it is larger than %d bytes", repodata.MaxFileSize)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", files.Name(record.Location.Href), err)
		}
		files.contents[record.Type] = content
	}
	return &update{job: job, origin: o, store: store, files: files}, nil
}

// needed reports whether a type has to be here before the generation is served.
func (u *update) needed(t repodata.Type) bool {
	return t == repodata.Primary || !u.job.Lazy && !t.IsCopy()
}

// missing lists the records of the wanted types whose files are not here.
func (u *update) missing(wanted func(repodata.Type) bool) []repodata.Record {
	var records []repodata.Record
	for _, record := range u.origin.repomd.Records {
		if wanted(record.Type) && !u.files.has(record.Type) {
			records = append(records, record)
		}
	}
	return records
}

func (u *update) missingBytes(wanted func(repodata.Type) bool) (total int64) {
	for _, record := range u.missing(wanted) {
		total += u.files.contents[record.Type].Size
	}
	return total
}

// finish downloads the needed files that are still missing, and builds the image.
func (u *update) finish(ctx context.Context) (reused int64, err error) {
	builder, err := u.downloadAndList(ctx)
	if errors.Is(err, treeimage.ErrMissing) {
		// Reading has found the stored primary damaged, and dropped it.
		builder, err = u.downloadAndList(ctx)
	}
	if err != nil {
		return 0, err
	}
	onDemand := *u.job
	onDemand.Lazy = true
	present, err := builder.Build(ctx, &onDemand, fetcher{u.job.Client})
	if err != nil {
		return 0, fmt.Errorf("%s: %w", u.files.Name(repodata.RepomdPath), err)
	}
	return max(present-u.fetched-int64(len(u.origin.text)+len(u.origin.signature)), 0), nil
}

func (u *update) downloadAndList(ctx context.Context) (*treeimage.Builder, error) {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelDownloads)
	started := map[treeimage.Content]bool{}
	for _, record := range u.missing(u.needed) {
		if file := u.metadataFile(record); !started[file.Content] {
			started[file.Content] = true
			u.fetched += file.Size
			group.Go(func() error { return fetcher{u.job.Client}.Fetch(groupCtx, u.store, file) })
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	tree := listing{builder: treeimage.NewBuilder(), seen: map[string]bool{}}
	if err := u.listMetadata(&tree); err != nil {
		return nil, err
	}
	if err := u.listPackages(&tree); err != nil {
		return nil, err
	}
	var current *treeimage.Image
	if bases := treeimage.Bases(u.job); len(bases) > 0 {
		current = bases[0]
	}
	tree.builder.InheritTimes(current, int64(u.origin.repomd.Timestamp()))
	return tree.builder, nil
}

func (u *update) metadataFile(record repodata.Record) treeimage.File {
	return treeimage.File{
		Path: record.Location.Href, Content: u.files.contents[record.Type],
		Mtime: int64(record.Timestamp), Locator: []byte(record.Location.Base),
	}
}

func (u *update) listMetadata(tree *listing) error {
	for path, data := range map[string][]byte{repodata.RepomdPath: u.origin.text, repodata.SignaturePath: u.origin.signature} {
		if len(data) == 0 {
			continue
		}
		file := treeimage.File{Path: path, Content: treeimage.ContentOf(treeimage.SHA256, data)}
		if err := errors.Join(u.store.Put(file.Content, bytes.NewReader(data)), tree.add(file)); err != nil {
			return err
		}
	}
	for _, record := range u.origin.repomd.Records {
		if err := tree.add(u.metadataFile(record)); err != nil {
			return fmt.Errorf("%s: %w", u.files.Name(repodata.RepomdPath), err)
		}
	}
	return nil
}

func (u *update) listPackages(tree *listing) error {
	primary, err := repodata.Repo{Repomd: u.origin.repomd, Source: u.files}.Primary()
	if err != nil {
		return err
	}
	_, err = primary.EachPackage(func(pkg repodata.Package, _ []byte) error {
		if err := tree.addPackage(pkg); err != nil {
			return primary.Fail(err)
		}
		return nil
	})
	return err
}
