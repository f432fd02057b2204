package treeimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// resumeSize is the size from which a download is kept when it is interrupted.
const resumeSize = 4 << 20

// Download stores the named file of a mirror as c, passing over mirrors whose copy
// does not match. It is the whole of a fetcher for plain files.
func (s *Store) Download(ctx context.Context, client *fetch.Client, name string, c Content) error {
	if c.Size >= resumeSize && c.Hash.algorithm != None && s.quota == nil { // Resuming takes twice the room.
		return s.downloadResumable(ctx, client, name, c)
	}
	if s.stream.takes(c) {
		s.stream.origin = sparse.Remote{Client: client, Name: name}
	}
	return client.UntilGood(ctx, func(from *fetch.Client) error {
		err := s.downloadFrom(ctx, from, name, c)
		if errors.Is(err, format.ErrMismatch) {
			return fetch.BadCopy(err)
		}
		return err
	})
}

func (s *Store) downloadFrom(ctx context.Context, client *fetch.Client, name string, c Content) error {
	body, err := client.Open(ctx, name)
	if err != nil {
		return err
	}
	defer body.Close()
	var start opening
	if err = s.Put(c, io.TeeReader(body, &start)); !errors.Is(err, format.ErrMismatch) {
		return err
	}
	if textfile.IsHTML(start) {
		return fmt.Errorf("%s %w: the server sent an HTML page", client.URL(name), format.ErrMismatch)
	}
	return fmt.Errorf("%s %w", client.URL(name), err)
}

// opening keeps the first bytes that are written to it.
type opening []byte

func (o *opening) Write(p []byte) (int, error) {
	const size = 256
	*o = append(*o, p[:min(len(p), size-len(*o))]...)
	return len(p), nil
}

func (s *Store) downloadResumable(ctx context.Context, client *fetch.Client, name string, c Content) error {
	f, err := os.OpenFile(s.packs.PartPath(c.key(), downloadSuffix), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	expect := fetch.Expect{Size: c.Size, Hash: c.Hash.algorithm.New, Sum: c.Hash.Sum()}
	if err := client.Download(ctx, name, f, expect); err != nil {
		return err
	}
	if err := s.Put(c, io.NewSectionReader(f, 0, c.Size)); err != nil {
		return err
	}
	_ = os.Remove(f.Name()) // else the next collection does
	return nil
}
