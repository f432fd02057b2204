package sparse

import (
	"context"
	"io"

	"github.com/deltafs/deltafs/fetch"
)

// Origins returns the copies of a file on each of a client's mirrors.
func Origins(client *fetch.Client, name string) []Origin {
	var origins []Origin
	for _, mirror := range client.Mirrors() {
		origins = append(origins, mirrorFile{mirror, name})
	}
	return origins
}

type mirrorFile struct {
	mirror *fetch.Client
	name   string
}

func (f mirrorFile) String() string { return f.mirror.URL(f.name) }

func (f mirrorFile) OpenRange(ctx context.Context, off, length int64) (io.ReadCloser, bool, error) {
	return f.mirror.OpenRange(ctx, f.name, off, length)
}
