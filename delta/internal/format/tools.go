package format

import (
	"context"
	"io"
	"log/slog"
)

// Inspector is a format that describes its files.
type Inspector interface {
	// Inspect returns ErrAbsent, having written nothing, for another format's file.
	// Names from the file must pass through textfile.Printable.
	Inspect(ctx context.Context, w io.Writer, path string) error
}

// Differ is a format whose deltas work as plain files. Both methods return
// ErrAbsent, having written nothing, when the operands are of another format.
type Differ interface {
	Make(ctx context.Context, files DeltaFiles) error
	Apply(ctx context.Context, files DeltaFiles) error
}

// DeltaFiles are the paths of two versions and of the delta between them. Make
// writes Delta, and Apply writes New.
type DeltaFiles struct {
	Old, New, Delta string
	Log             *slog.Logger
}
