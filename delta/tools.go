package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// Files names two versions and the delta between them, for [Make] and [Apply].
type Files struct {
	Old, New, Delta string
	// Format is detected when empty.
	Format Format
	Repo   RepoOptions
	// Log takes notices and warnings. By default they are dropped.
	Log *slog.Logger
}

func (f Files) operands() format.DeltaFiles {
	return format.DeltaFiles{Old: f.Old, New: f.New, Delta: f.Delta, Log: orDiscard(f.Log)}
}

// Make writes the delta from Old to New.
func Make(ctx context.Context, files Files) error {
	if err := checkRepoOptions(files.Repo, &files.Format); err != nil {
		return err
	}
	return firstThatFits(formatOptions{repo: files.Repo}, files.Format, []string{files.Old, files.New},
		fmt.Errorf("%s and %s are not two SquashFS images or two RPM repositories", files.Old, files.New),
		func(differ format.Differ) error { return differ.Make(ctx, files.operands()) })
}

// Apply writes New from Old and the delta.
func Apply(ctx context.Context, files Files) error {
	return firstThatFits(formatOptions{repo: files.Repo}, files.Format, []string{files.Old, files.Delta},
		fmt.Errorf("%s is not a SquashDelta file or a DeltaRepo delta", files.Delta),
		func(differ format.Differ) error { return differ.Apply(ctx, files.operands()) })
}

// InspectOptions names a file for [Inspect].
type InspectOptions struct {
	Path string
	// Against is a directory to compare with the dsync list at Path. The differences
	// are printed, and any is an error.
	Against string
	// Format is detected when empty.
	Format Format
}

// Inspect describes an image, delta, index or list of any format, for people to read.
func Inspect(ctx context.Context, w io.Writer, opts InspectOptions) error {
	unknown := fmt.Errorf("%s is no image, delta, index or list that deltafs knows", opts.Path)
	if opts.Against != "" {
		opts.Format, unknown = Dsync, fmt.Errorf("%s is no dsync list to check a directory against", opts.Path)
	}
	return firstThatFits(formatOptions{against: opts.Against}, opts.Format, []string{opts.Path}, unknown,
		func(inspector format.Inspector) error { return inspector.Inspect(ctx, w, opts.Path) })
}

// firstThatFits runs a tool of each format in turn, until one recognises the inputs.
func firstThatFits[Tool any](options formatOptions, name Format, inputs []string, unknown error, run func(Tool) error) error {
	candidates, err := options.named(name)
	if err != nil {
		return err
	}
	for _, input := range inputs {
		if _, err := os.Stat(input); err != nil {
			return err
		}
	}
	for _, known := range candidates {
		if tool, ok := known.(Tool); ok {
			if err := run(tool); !errors.Is(err, format.ErrAbsent) {
				return err
			}
		}
	}
	return unknown
}
