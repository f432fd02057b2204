package singleimage

import (
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

var _, _ format.Replicable = (*fileIndex)(nil), (*listIndex)(nil)

// Files implements [format.Replicable].
func (x *fileIndex) Files(_ context.Context, job *format.CopyJob) (files []format.File, err error) {
	t := &x.target
	if t.SHA512 == nil {
		return nil, fmt.Errorf("no checksum list has the hash of %s, so a copy could not be checked", job.Client.URL(t.File))
	}
	for _, name := range []string{t.File, slicedump.DumpName(t.File), t.File + sumfile.VersionSuffix} {
		if t.Lists(name) {
			files = append(files, format.ListedFile(name, t.Sums.Sums[name]))
		}
	}
	files[0].Version, files[0].Write = x.head.Version, job.ImageWriter(x.head.Release)
	return append(files, format.SumsFile(t.Sums)), nil
}

// Files implements [format.Replicable]. It leaves out dumps and sidecars, which no list names.
func (x *listIndex) Files(ctx context.Context, job *format.CopyJob) (files []format.File, err error) {
	for _, image := range slices.Backward(x.images) {
		sum := x.list.Sums[image.file]
		file := format.File{Name: image.file, Version: image.Version, Expect: fetch.Expect{Hash: sha512.New, Sum: sum, MaxSize: format.MaxFileSize}, Write: job.ImageWriter(image.Release)}
		if sum.IsSHA256() {
			file.Hash = sha256.New
		}
		if image.Release != x.head.Release && !job.All {
			file.Role = format.Optional
		}
		files = append(files, file)
	}
	list := x.list.files[0]
	if x.list.Stamp.Signer == "" { // Clients may check what was not checked here.
		for _, suffix := range signatureSuffixes {
			if data, err := getOptional(ctx, job.Client, list.Name+suffix, maxSignatureSize); err != nil {
				return nil, err
			} else if data != nil {
				files = append(files, format.FileOf(list.Name+suffix, format.IndexPart, data))
			}
		}
	}
	return slices.Concat(files, x.list.files[1:], x.list.files[:1]), nil
}
