package deltarepo

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/mirrorlist"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/fetch"
)

// imageExtensions mark files that are not worth a look.
var imageExtensions = strings.Fields(".sqfs .squashfs .sqsh .sfs .iso .img .raw .snap .appimage .erofs .qcow2 .zsync .gz .xz .zst .bz2 .lz4 .zip")

// readList fetches a mirror list or a metalink.
func readList(ctx context.Context, client *fetch.Client, name string) (*mirrorlist.List, error) {
	data, err := client.Get(ctx, name, mirrorlist.MaxSize, nil)
	if err != nil {
		return nil, err
	}
	list, err := mirrorlist.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", client.URL(name), err)
	}
	return list, nil
}

// expand returns, as its error, the mirrors of the list that the source names.
func expand(ctx context.Context, src *format.Source) error {
	if slices.Contains(imageExtensions, strings.ToLower(path.Ext(src.File))) {
		return format.ErrAbsent
	}
	list, err := readList(ctx, src.Mirror, src.File)
	if format.IsStale(err) || errors.Is(err, mirrorlist.ErrNotAList) {
		return format.ErrAbsent // A file above the limit counts as a bad one.
	}
	if err != nil {
		return err
	}
	name := src.Mirror.URL(src.File)
	if src.Keyring == nil && !src.NoVerify && !list.HasHashes() {
		return fmt.Errorf("%s is a mirror list whose mirrors are remote, so give --keyring to check their signature, or --no-verify", name)
	}
	mirrors, err := src.Mirror.At(list.Mirrors...)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return &format.MirrorList{Mirrors: mirrors, ReadIndex: func(ctx context.Context, mirror *fetch.Client) (format.Index, error) {
		o, err := readOrigin(ctx, src, mirror)
		if err != nil {
			return nil, err
		}
		if o.head.Latest, err = list.Check(o.text); err != nil {
			return nil, fmt.Errorf("%s: %w", mirror.URL(repodata.RepomdPath), err)
		}
		o.list = &listed{mirrors, list.Mirrors}
		return o, nil
	}}
}
