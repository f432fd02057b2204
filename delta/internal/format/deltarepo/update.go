package deltarepo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
)

const (
	parallelDownloads = 3
	// sizeSlack bounds, with twice the stated size, a file whose size is stated wrongly.
	sizeSlack = 32 << 20
)

// update builds the generation of one repomd.xml.
type update struct {
	job     *format.Job
	origin  *origin
	store   *treeimage.Store
	fetcher fetcher
	// old is the metadata that is here. It holds no file when there is none.
	old stored
	// records are those of repomd.xml that the tree shows; unusable explains the others.
	records  []repodata.Record
	unusable []error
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
	u := &update{
		job: job, origin: o, store: store, fetcher: fetcher{job.Client}, old: findBase(job, store), unusable: slices.Clone(o.repomd.Unusable),
		files: stored{o.repomd, store, map[repodata.Type]treeimage.Content{}, job.Client.URL},
	}
	for _, record := range o.repomd.Records {
		size, err := u.expectedSize(ctx, record)
		switch {
		case err == nil:
			u.files.contents[record.Type] = treeimage.Content{Hash: record.Checksum.Hash(), Size: size}
			u.records = append(u.records, record)
		case u.canSpare(record.Type, err):
			u.unusable = append(u.unusable, err)
		default:
			return nil, err
		}
	}
	return u, nil
}

func (u *update) expectedSize(ctx context.Context, record repodata.Record) (size int64, err error) {
	if old := u.old.contents[record.Type]; old.Hash == record.Checksum.Hash() && u.old.has(record.Type) {
		return old.Size, nil
	}
	if size = int64(record.Size); size == 0 { // The original createrepo states none.
		size, err = u.fetcher.size(ctx, u.metadataFile(record))
	}
	if size > repodata.MaxFileSize {
		err = fmt.Errorf("%s: it is larger than %d bytes", u.files.Name(record.Location.Href), repodata.MaxFileSize)
	}
	return size, err
}

// canSpare reports whether the generation can do without a file that the mirror lacks
// or has spoilt. Where a good file of that type is here, the mirror is more likely half
// updated, and the version that is here stays.
func (u *update) canSpare(t repodata.Type, err error) bool {
	return t != repodata.Primary && format.IsStale(err) && (t.IsCopy() || !u.old.has(t))
}

// needed reports whether a type is fetched before the generation is served.
func (u *update) needed(t repodata.Type) bool {
	return t == repodata.Primary || !u.job.Lazy && !t.IsCopy()
}

// missing lists the records of the wanted types whose files are not here.
func (u *update) missing(wanted func(repodata.Type) bool) []repodata.Record {
	return slices.DeleteFunc(slices.Clone(u.records), func(r repodata.Record) bool { return !wanted(r.Type) || u.files.has(r.Type) })
}

func (u *update) sizeOf(records []repodata.Record) (total int64) {
	for _, record := range records {
		total += u.files.contents[record.Type].Size
	}
	return total
}

// finish downloads the needed files that are still missing, and builds the image.
func (u *update) finish(ctx context.Context) (reused int64, err error) {
	tree, err := u.list(ctx)
	if errors.Is(err, treeimage.ErrMissing) {
		// Reading has found the stored primary damaged, and dropped it.
		tree, err = u.list(ctx)
	}
	if err != nil {
		return 0, err
	}
	tree.builder.InheritTimes(treeimage.Bases(u.job), int64(u.origin.repomd.Timestamp()))
	onDemand := *u.job
	onDemand.Lazy = true
	present, err := tree.builder.Build(ctx, &onDemand, u.fetcher)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", u.files.Name(repodata.RepomdPath), err)
	}
	if tree.omitted > maxNamed {
		tree.reasons = append(tree.reasons, fmt.Sprintf("and %d more", tree.omitted-maxNamed))
	}
	if tree.omitted > 0 {
		u.job.Log.Warn(fmt.Sprintf("%s lists files that the mount cannot show: %s", u.job.Client, strings.Join(tree.reasons, "; ")))
	}
	return max(present-u.fetched-int64(len(u.origin.text)+len(u.origin.signature)), 0), u.origin.list.remember(u.job.Dir)
}

// download fetches the needed files. It also fetches any other file that the mirror
// has in another size than stated, since the tree has to show the true one.
func (u *update) download(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelDownloads)
	records := u.missing(func(repodata.Type) bool { return true })
	files := map[treeimage.Hash]*treeimage.File{}
	for _, record := range records {
		file := u.metadataFile(record)
		if files[file.Hash] == nil {
			files[file.Hash] = &file
			group.Go(func() error { return u.downloadFile(ctx, record.Type, &file) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, record := range records {
		u.files.contents[record.Type] = files[record.Checksum.Hash()].Content
	}
	for _, file := range files {
		if u.store.Has(file.Content) {
			u.fetched += file.Size
		}
	}
	return nil
}

// downloadFile corrects the size of a file if its checksum holds at another one. dnf
// checks only the checksum, so repositories are in use whose sizes are wrong.
func (u *update) downloadFile(ctx context.Context, t repodata.Type, file *treeimage.File) (err error) {
	if u.needed(t) {
		if err = u.fetcher.Fetch(ctx, u.store, *file); !format.IsStale(err) {
			return err
		}
	}
	resized := *file
	if size, sizeErr := u.fetcher.size(ctx, *file); sizeErr == nil && size != file.Size && size <= 2*file.Size+sizeSlack {
		if resized.Size = size; u.fetcher.Fetch(ctx, u.store, resized) == nil {
			*file = resized
			return nil
		}
	}
	if u.canSpare(t, err) {
		u.job.Log.Warn(fmt.Sprintf("the mount lists a file that cannot be read until the mirror has a good copy: %v", err))
		return nil
	}
	return err
}

func (u *update) metadataFile(record repodata.Record) treeimage.File {
	return treeimage.File{
		Path: record.Location.Href, Content: u.files.contents[record.Type],
		Mtime: int64(record.Timestamp), Locator: []byte(record.Location.Base),
	}
}

// fetcher downloads a file from the mirrors, or else from the xml:base that its
// locator holds.
type fetcher struct{ client *fetch.Client }

// Fetch implements [treeimage.Fetcher].
func (f fetcher) Fetch(ctx context.Context, store *treeimage.Store, file treeimage.File) error {
	return f.eachPlace(file, func(client *fetch.Client) error { return store.Download(ctx, client, file.Path, file.Content) })
}

func (f fetcher) size(ctx context.Context, file treeimage.File) (size int64, err error) {
	err = f.eachPlace(file, func(client *fetch.Client) (err error) {
		size, err = client.Size(ctx, file.Path)
		return err
	})
	return size, err
}

func (f fetcher) eachPlace(file treeimage.File, try func(*fetch.Client) error) error {
	err := try(f.client)
	if err == nil || len(file.Locator) == 0 {
		return err
	}
	elsewhere, baseErr := f.client.At(string(file.Locator))
	if baseErr != nil {
		return err
	}
	return try(elsewhere)
}
