package sparse

import (
	"context"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/fetch"
)

// Origins returns the copies of a file on each of a client's mirrors.
func Origins(client *fetch.Client, name string) []Origin { return Remote{Name: name}.On(client) }

// Remote is a file on mirrors. A copy that differs in Size or Validator, where
// those are given, is refused with fetch.ErrCorrupt.
type Remote struct {
	Name      string
	Size      int64
	Validator string
}

// On returns the file's copies on each of a client's mirrors.
func (r Remote) On(client *fetch.Client) []Origin {
	var origins []Origin
	for _, mirror := range client.Mirrors() {
		origins = append(origins, mirrorFile{r, mirror})
	}
	return origins
}

type mirrorFile struct {
	Remote
	mirror *fetch.Client
}

func (f mirrorFile) String() string { return f.mirror.URL(f.Name) }

func (f mirrorFile) OpenRange(ctx context.Context, off, length int64) (io.ReadCloser, bool, error) {
	part, err := f.mirror.OpenPart(ctx, f.Name, fetch.Range{Off: off, Length: length}, f.Size)
	if err != nil {
		return nil, false, err
	}
	if f.Validator != "" && part.Validator != f.Validator {
		_ = part.Close()
		return nil, false, fmt.Errorf("%s: %w: the file has been replaced", f, fetch.ErrCorrupt)
	}
	return part, part.Whole, nil
}
