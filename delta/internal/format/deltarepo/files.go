package deltarepo

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
)

const publicFile = 0o644

// copyChecked durably copies a file that must have a checksum, with its mtime.
func copyChecked(from, to string, sum repodata.Checksum) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	if err := repodata.MakeDir(filepath.Dir(to)); err != nil {
		return err
	}
	target, err := durable.Create(to, publicFile)
	if err != nil {
		return err
	}
	defer target.Discard()
	_, err = sum.Verify(io.TeeReader(source, target))
	if errors.Is(err, format.ErrMismatch) {
		return fmt.Errorf("%s: %w; run createrepo_c again", from, err)
	}
	if err != nil {
		return fmt.Errorf("copying %s: %w", from, err)
	}
	if err := os.Chtimes(target.Name(), time.Time{}, info.ModTime()); err != nil {
		return err
	}
	return target.Commit()
}

// linkAll gives the wanted regular files of one directory a name in another, unless
// that name is taken. It copies where the filesystem has no hard links.
func linkAll(from, to string, wanted func(name string) bool) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !entry.Type().IsRegular() || !wanted(entry.Name()) {
			continue
		}
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		if err := os.Link(source, target); err == nil || errors.Is(err, fs.ErrExist) {
			continue
		}
		data, err := os.ReadFile(source)
		if err == nil {
			err = durable.WriteFile(target, data, publicFile)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
