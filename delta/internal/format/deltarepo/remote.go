package deltarepo

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/fetch"
)

// remoteDelta is a [repodata.Source] that downloads each file when it is first
// opened. The files outlast an interrupted update.
type remoteDelta struct {
	ctx      context.Context
	follower *follower
	client   *fetch.Client
	here     map[repodata.Checksum]bool
}

// Name implements [repodata.Source].
func (d *remoteDelta) Name(path string) string {
	if path == "" {
		return d.client.String()
	}
	return d.client.URL(path)
}

// Open implements [repodata.Source].
func (d *remoteDelta) Open(record repodata.Record) (io.ReadSeekCloser, error) {
	path := filepath.Join(d.follower.scratch, record.Checksum.Hex)
	if !d.here[record.Checksum] {
		if err := d.download(record, path); err != nil {
			return nil, err
		}
		d.here[record.Checksum] = true
	}
	return os.Open(path)
}

func (d *remoteDelta) download(record repodata.Record, path string) error {
	f := d.follower
	if f.budget <= 0 || record.Size > f.budget {
		return fmt.Errorf("%s: %w", d.Name(record.Location.Href), errOverBudget)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	hash := record.Checksum.Hash()
	expect := fetch.Expect{Size: record.Size, MaxSize: f.budget, Hash: hash.Algorithm().New, Sum: hash.Sum()}
	if err := d.client.Download(d.ctx, record.Location.Href, file, expect); err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekEnd)
	f.budget -= size
	f.fetched += size
	return err
}
