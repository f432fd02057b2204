package slicedump

import (
	"bytes"
	"context"
	"errors"
	"net/url"
	"path"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

// FetchDump returns the dump of a file, with the client's directory as the base
// of the served tree. Without one, the error matches fetch.ErrNotFound. If check is
// not nil, copies whose text it rejects are passed over.
func FetchDump(ctx context.Context, client *fetch.Client, name string, check func(text []byte) error) (dump *Dump, err error) {
	_, err = client.Get(ctx, DumpName(name), MaxDumpSize, func(text []byte) (err error) {
		if check != nil {
			if err := check(text); err != nil {
				return err
			}
		}
		dump, err = ParseDump(text)
		return err
	})
	return dump, err
}

// findDump is like FetchDump, but takes any ancestor of the client's directory
// for the base too, the nearest first. It returns nil if there is no dump.
func findDump(ctx context.Context, client *fetch.Client, name string) (*Dump, error) {
	dir := client.String()
	if location, err := url.Parse(dir); err == nil && !client.IsLocal() {
		dir = path.Clean("/" + location.Path)
	}
	for {
		dump, err := FetchDump(ctx, client, name, nil)
		// Many servers forbid names that start with a dot: that means no dump too.
		if err == nil || errors.Is(err, fetch.ErrCorrupt) || errors.Is(err, fetch.ErrUnavailable) || ctx.Err() != nil {
			return dump, err
		}
		if !strings.HasPrefix(dir, "/") || dir == "/" {
			return nil, nil
		}
		client, name, dir = client.Sub(".."), path.Join(path.Base(dir), name), path.Dir(dir)
	}
}

// Update returns the file that dump describes, made of the slices of old and of
// ranges from the mirror. It holds the file in memory, so the caller bounds
// dump.Length first. The caller also checks the result as a whole.
func Update(ctx context.Context, client *fetch.Client, name string, dump *Dump, old []byte) ([]byte, error) {
	file := make([]byte, dump.Length)
	finder := rolling.NewFinder(&dump.Table, nil)
	err := finder.Search(ctx, bytes.NewReader(old), func(slice int, data []byte) error {
		off, _ := dump.Span(slice)
		copy(file[off:], data)
		return nil
	})
	if err != nil {
		return nil, err
	}
	batch := fetch.Batch{Size: dump.Length}
	for slice := range dump.Blocks() {
		if off, length := dump.Span(slice); finder.Wants(slice) {
			batch.Ranges = append(batch.Ranges, byterange.Range{Offset: off, Length: int64(length)})
		}
	}
	batch.Check = func(i int, data []byte) error {
		if !dump.Matches(int(batch.Ranges[i].Offset/int64(dump.BlockSize)), data) {
			return errors.New("the file does not match its dump")
		}
		return nil
	}
	batch.Store = func(i int, data []byte) error {
		copy(file[batch.Ranges[i].Offset:], data)
		return nil
	}
	return file, client.ReadRanges(ctx, name, batch)
}
