package replica

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/durable"
)

func (u *update) add(ctx context.Context, _ int, file format.File) error {
	draft, err := u.stage(ctx, file)
	if err != nil {
		return err
	}
	defer draft.Discard()
	return draft.Commit(ctx)
}

// stage returns a draft with the file's checked content.
func (u *update) stage(ctx context.Context, file format.File) (publish.Draft, error) {
	draft, err := u.mirror.Create(file.Name)
	if err != nil {
		return nil, err
	}
	if file.Write != nil {
		err = writeChecked(ctx, file, draft.Content())
	} else {
		err = download(ctx, u.Client, file, draft.Content())
	}
	if err != nil {
		draft.Discard()
		return nil, durable.UnderFinalName(err, publish.Locate(u.mirror, file.Name))
	}
	size, err := draft.Content().Seek(0, io.SeekEnd)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.report.Written, u.report.Bytes = u.report.Written+1, u.report.Bytes+size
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
