package format

import (
	"context"
	"io"
	"log/slog"

	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// Publisher is a format that adds versions to a mirror.
type Publisher interface {
	// Publish runs with the mirror's directory created and locked. Whatever happens,
	// the mirror stays valid.
	Publish(ctx context.Context, p Publication) ([]PublishedFile, error)
}

// Publication asks for a version to be added to a mirror.
type Publication struct {
	// Source is the path of a directory or an image.
	Source string
	Mirror string
	// Name and Version are plain file name parts: no slash, space or control character.
	Name, Version string
	Description   string
	// Compression is empty for the format's default.
	Compression string
	// Signer is nil for an unsigned mirror.
	Signer *pgp.Signer
	// Keep is the number of versions to keep, the new one included; at least 1.
	Keep int
	Log  *slog.Logger
}

// PublishedFile is a file worth reporting among those that a publication added.
type PublishedFile struct {
	Name string
	Size int64
}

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
