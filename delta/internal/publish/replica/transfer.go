package replica

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
)

// transfer writes checked files to a mirror, and counts them. It is safe for concurrent use.
type transfer struct {
	from         *fetch.Client
	to           publish.Mirror
	files, bytes atomic.Int64
}

// watched returns a client that reports all that it receives as one step, which reads the files.
func watched(client *fetch.Client, step string, files []format.File) *fetch.Client {
	var known int64
	for _, file := range files {
		known += file.Size
	}
	return client.Metered(func(done int64) {
		if done <= known {
			client.ReportProgress(step, done, known)
		} else { // Some indexes state no sizes.
			client.ReportProgress(step, done, -1)
		}
	})
}

func (t *transfer) copy(ctx context.Context, file format.File) error {
	draft, err := t.stage(ctx, file)
	if err != nil {
		return err
	}
	defer draft.Discard()
	return draft.Commit(ctx)
}

// stage returns a draft with the file's checked content.
func (t *transfer) stage(ctx context.Context, file format.File) (publish.Draft, error) {
	draft, err := publish.NewDraft(t.to, file.Name, func(out *os.File) error {
		if file.Write != nil {
			return writeChecked(ctx, file, out)
		}
		return download(ctx, t.from, file, out)
	})
	if err != nil {
		return nil, err
	}
	size, err := draft.Content().Seek(0, io.SeekEnd)
	t.files.Add(1)
	t.bytes.Add(size)
	return draft, err
}

func writeChecked(ctx context.Context, file format.File, out *os.File) error {
	if file.Hash == nil {
		return file.Write(ctx, out)
	}
	hash := file.Hash()
	err := file.Write(ctx, io.MultiWriter(out, hash))
	if err == nil && !bytes.Equal(hash.Sum(nil), file.Sum) {
		return fmt.Errorf("%q in the cache is damaged: remove the cache", file.Name)
	}
	return err
}

func download(ctx context.Context, client *fetch.Client, file format.File, out *os.File) error {
	return client.UntilGood(ctx, func(from *fetch.Client) error {
		if err := from.Download(ctx, file.Name, out, file.Expect); err != nil || file.Check == nil {
			return err
		}
		size, err := out.Seek(0, io.SeekEnd)
		if err != nil {
			return err
		}
		if err := file.Check(ctx, io.NewSectionReader(out, 0, size)); err != nil {
			return fetch.BadCopy(fmt.Errorf("%s: %w", from.URL(file.Name), err))
		}
		return nil
	})
}
