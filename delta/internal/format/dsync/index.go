package dsync

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha1"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// index is the one version that a mirror offers. Where something smaller than the
// list tells its hash, the list is fetched only to build.
type index struct {
	head format.Head
	file string
	// sums is sha512sum.txt if that lists the list. sum is then its SHA-512, and else its SHA-1.
	sums *sumfile.Index
	sum  []byte
	list []byte
	dump *slicedump.Dump
}

func (x *index) Head() format.Head { return x.head }

func (x *index) Releases() []format.Release { return []format.Release{x.head.Release} }

// ReadIndex implements [format.Format].
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	x := &index{file: cmp.Or(src.File, listName)}
	if !strings.HasSuffix(x.file, ".list") {
		return nil, format.ErrAbsent
	}
	sums, err := src.Sums(ctx)
	if errors.Is(err, fetch.ErrUnavailable) {
		return nil, err
	}
	if err == nil {
		if sum, listed := sums.Sums[x.file]; listed {
			x.sum, x.sums, x.head.Stamp = sum[:], sums, format.StampOf(sums)
			x.head.Name, x.head.Version = publishedVersion(sums)
		}
		// The first release could publish an image over a dsync mirror, whose list then lags.
		if _, isImage := sums.Sums[x.head.Name+"-"+x.head.Version+".sqfs"]; isImage {
			return nil, format.ErrAbsent
		}
	}
	if x.head.Version != "" && src.Name != "" && src.Name != x.head.Name {
		return nil, fmt.Errorf("%s holds %q, not %q", src.Mirror, x.head.Name, src.Name)
	}
	// With neither a signature nor a version, only the list's own time orders lists.
	if x.head.Stamp.Signer == "" && x.head.Version == "" {
		if err := x.readUnsigned(ctx, src); err != nil {
			return nil, err
		}
	}
	x.head.ID = hex.EncodeToString(x.sum)
	if x.head.Version == "" {
		x.head.Name, x.head.Version, x.head.Unversioned = cmp.Or(src.Name, "dsync"), x.head.ID[:12], true
	}
	return x, nil
}

// publishedVersion returns what deltafs recorded on publishing, if anything.
func publishedVersion(sums *sumfile.Index) (name, version string) {
	for name, versions := range sums.History {
		version := versions[len(versions)-1]
		if token := name + "-" + version; len(sums.History) == 1 && slices.Contains(sums.Current, token) && textfile.Printable(token) == token {
			return name, version
		}
	}
	return "", ""
}

// readUnsigned learns the list's hash and time. It fails if a signature is needed.
func (x *index) readUnsigned(ctx context.Context, src *format.Source) error {
	start := x.peekByDump(ctx, src)
	if start == nil {
		list, err := src.Mirror.Get(ctx, x.file, maxListSize, nil)
		if errors.Is(err, fetch.ErrNotFound) && x.sums == nil {
			return format.ErrAbsent
		}
		if err != nil {
			return err
		}
		if _, err := src.Vouch(ctx, x.file, list); err != nil {
			return err
		}
		x.list, x.sum, start = list, x.digest(list), list
	}
	r, err := newReader(start)
	if err != nil {
		return fmt.Errorf("%s: %w", src.Mirror.URL(x.file), err)
	}
	x.head.Published = time.Unix(r.epoch, 0)
	x.head.Stamp.Time = x.head.Published
	return nil
}

// peekByDump returns the list's first slice if there is an older list here and the
// mirror has a current dump. That slice holds the list's time, so it shows a dump
// that lags behind.
func (x *index) peekByDump(ctx context.Context, src *format.Source) []byte {
	hasList := func(g cache.Generation) bool { return g.Format == "dsync" }
	if src.Keyring != nil || x.sums != nil || src.Mirror.IsLocal() || !slices.ContainsFunc(src.State.Generations, hasList) {
		return nil
	}
	dump, err := slicedump.FetchDump(ctx, src.Mirror, x.file, nil)
	if err != nil || dump.Blocks() < 2 || dump.Length > maxListSize {
		return nil
	}
	var start []byte
	_, length := dump.Span(0)
	err = src.Mirror.ReadRanges(ctx, x.file, fetch.Batch{
		Ranges: []byterange.Range{{Length: int64(length)}}, Size: dump.Length,
		Store: func(_ int, data []byte) error {
			start = bytes.Clone(data)
			return nil
		},
	})
	if err != nil || !dump.Matches(0, start) {
		return nil
	}
	if _, err := newReader(start); err != nil {
		return nil
	}
	x.dump, x.sum = dump, dump.SHA1[:]
	return start
}

func (x *index) digest(list []byte) []byte {
	if x.sums != nil {
		sum := sha512.Sum512(list)
		return sum[:]
	}
	sum := sha1.Sum(list)
	return sum[:]
}

func (x *index) check(list []byte) error {
	switch {
	case bytes.Equal(x.digest(list), x.sum):
		return nil
	case x.sums != nil:
		return fmt.Errorf("it does not match its checksum in %s", sumfile.Name)
	}
	return errors.New("it does not match its dump")
}

// fetchList returns the checked list by the cheapest way that works.
func (x *index) fetchList(ctx context.Context, job *format.Job) ([]byte, error) {
	if x.list != nil {
		return x.list, nil
	}
	if list, err := os.ReadFile(filepath.Join(job.Dir, listName)); err == nil && x.check(list) == nil {
		return list, nil
	}
	list, err := x.updateList(ctx, job)
	if err == nil {
		return list, nil
	}
	job.Log.Debug(fmt.Sprintf("fetching the whole list: %v", err))
	return job.Client.Get(ctx, x.file, maxListSize, x.check)
}

// updateList makes the list from an older one by slicesync.
func (x *index) updateList(ctx context.Context, job *format.Job) (list []byte, err error) {
	var old []byte
	for _, base := range job.Bases {
		if old, err = os.ReadFile(filepath.Join(job.Cache.GenerationDir(base.Key), listName)); err == nil {
			break
		}
	}
	if len(old) == 0 || job.Client.IsLocal() {
		return nil, errors.New("nothing is to be saved")
	}
	dump := x.dump
	if dump == nil {
		if dump, err = slicedump.FetchDump(ctx, job.Client, x.file, nil); err != nil {
			return nil, err
		}
	}
	// The dump is not signed, so it may not claim much memory.
	if dump.Length > min(maxListSize, 4*int64(len(old))) {
		return nil, errors.New("most of it is new")
	}
	if list, err = slicedump.Update(ctx, job.Client, x.file, dump, old); err != nil {
		return nil, err
	}
	return list, x.check(list)
}
