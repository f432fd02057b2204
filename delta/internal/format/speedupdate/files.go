package speedupdate

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

var (
	_ format.Replicable   = (*index)(nil)
	_ format.DamageTracer = (*index)(nil)
)

// Broken implements [format.DamageTracer].
func (x *index) Broken(_ context.Context, _ *format.Env, _ *fetch.Client, damaged map[string]bool) (map[string][]string, error) {
	intact := slices.DeleteFunc(slices.Clone(x.packages), func(e edge) bool { return damaged[e.name()] || damaged[e.metadataName()] })
	broken, usual, left := map[string][]string{}, search(x.packages), search(intact)
	for _, release := range x.Releases() {
		if len(left.To(release.Version)) > 0 {
			continue
		}
		for _, e := range usual.To(release.Version) {
			for _, name := range []string{e.name(), e.metadataName()} {
				if damaged[name] {
					broken[name] = append(broken[name], release.Version)
				}
			}
		}
	}
	return broken, nil
}

// Files implements [format.Replicable]. A copy has every package.
func (x *index) Files(_ context.Context, job *format.CopyJob) (files []format.File, err error) {
	for _, e := range x.packages {
		metadata := format.File{Name: e.metadataName(), Expect: fetch.Expect{MaxSize: format.MaxFileSize}}
		if sum, listed := x.sums[metadata.Name]; listed {
			metadata = format.ListedFile(metadata.Name, sum)
		} else if x.signed {
			return nil, fmt.Errorf("%s does not list %q", job.Client.URL(sumfile.Name), metadata.Name)
		} else {
			metadata.Check = func(_ context.Context, content *io.SectionReader) error {
				_, err := parseMetadata(content, e, nil)
				return err
			}
		}
		data := format.File{Name: e.name(), Check: func(ctx context.Context, content *io.SectionReader) error {
			return x.checkPayloads(ctx, job.Client, e, content)
		}}
		if sum, listed := x.sums[data.Name]; listed {
			data = format.ListedFile(data.Name, sum)
		}
		data.Size, data.MaxSize = int64(e.Size), int64(e.Size)
		files = append(files, metadata, data)
	}
	// As on the publisher's mirror, clients find the listed content by its hash meanwhile.
	if text := x.texts[sumfile.Name]; text != nil {
		files = append(files, format.FileOf(sumfile.Name, format.IndexPart, text))
	}
	for _, name := range []string{versionsFile, packagesFile, currentFile} {
		if text := x.texts[name]; text != nil {
			if sum, listed := x.sums[name]; listed {
				files = append(files, format.FileOf(copyName(name, sum[:]), format.Needed, text))
			}
			files = append(files, format.FileOf(name, format.IndexPart, text))
		}
	}
	return files, nil
}

// checkPayloads holds a data file that no index lists to the hashes in its metadata.
func (x *index) checkPayloads(ctx context.Context, client *fetch.Client, e edge, data *io.SectionReader) error {
	m, err := fetchMetadata(ctx, client, e, x.sums, nil)
	if err != nil {
		return err
	}
	for _, r := range m.recipes {
		for _, p := range r.payloads() {
			if err := p.copy(io.Discard, data); err != nil {
				return fmt.Errorf("%q: %w", r.path, err)
			}
		}
	}
	return nil
}
