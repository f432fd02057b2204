package treeimage

import (
	"context"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot"
)

// MirrorFiles returns the regular files of a release that job has obtained, for a mirror that
// holds them under their paths. Only content that the cache has, or that lies elsewhere,
// passes through the cache.
func MirrorFiles(ctx context.Context, job *format.CopyJob, release format.Release, image format.Image) (files []format.File, err error) {
	img := image.(*Image)
	err = snapshot.Walk(img, img.Root(), func(path string, node snapshot.Node, _ snapshot.Attr) error {
		if found, regular := img.File(path); regular {
			file := format.File{Name: path, Version: release.Version, Elsewhere: len(found.Locator) > 0}
			file.Expect = fetch.Expect{Size: found.Size, Sum: found.Hash.Sum()}
			if algorithm := found.Hash.Algorithm(); algorithm != None {
				file.Hash = algorithm.New
			}
			if img.Present(node) || file.Elsewhere {
				file.Write = writerOf(job, release, node)
			}
			files = append(files, file)
		}
		return ctx.Err()
	})
	return files, err
}

func writerOf(job *format.CopyJob, release format.Release, node snapshot.Node) func(context.Context, io.Writer) error {
	return func(ctx context.Context, w io.Writer) error {
		return job.Obtain(ctx, release, true, func(image format.Image, _ string) error {
			content, err := snapshot.Open(image.Snapshot(), node)
			if err == nil {
				_, err = io.Copy(w, content)
			}
			return err
		})
	}
}
