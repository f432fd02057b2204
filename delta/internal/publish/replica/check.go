package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// Damage is a file of a mirror that is missing, or is not what the index says.
type Damage struct {
	Name    string `json:"name"`
	Problem string `json:"problem"`
	// Versions are those that a new client cannot get whole, oldest first. Without any,
	// updates only take a longer way.
	Versions []string `json:"versions"`
	Repaired bool     `json:"repaired"`
}

// Check reads the files from a mirror. It returns how many are there, and the damaged ones
// in the order given, each with its [format.File.Version].
func Check(ctx context.Context, mirror *fetch.Client, files []format.File) (found int, damaged []Damage, err error) {
	files = distinct(files)
	faults, mirror := make([]error, len(files)), watched(mirror, "verifying", files)
	err = pipeline.Each(ctx, parallelism, files, func(ctx context.Context, i int, file format.File) (err error) {
		if faults[i], err = check(ctx, mirror, file); errors.Is(faults[i], fetch.ErrUnavailable) || format.IsFinal(ctx, faults[i]) {
			return faults[i]
		}
		return err
	})
	if err != nil {
		return 0, nil, err
	}
	for i, fault := range faults {
		file, missing := files[i], errors.Is(fault, fetch.ErrNotFound)
		if !missing {
			found++
		}
		if fault == nil || missing && (file.Role == format.Optional || file.Elsewhere) {
			continue
		}
		damage := Damage{Name: file.Name, Problem: "damaged", Versions: []string{}}
		if missing {
			damage.Problem = "missing"
		} else if !errors.Is(fault, fetch.ErrCorrupt) {
			damage.Problem = "unreadable: " + textfile.WithoutCredentials(fault.Error())
		}
		if file.Version != "" {
			damage.Versions = []string{file.Version}
		}
		damaged = append(damaged, damage)
	}
	return found, damaged, nil
}

// check returns what is wrong with a file, or else why this machine cannot tell.
func check(ctx context.Context, mirror *fetch.Client, file format.File) (fault, err error) {
	if file.Check == nil {
		return mirror.UntilGood(ctx, func(from *fetch.Client) error { return checkStream(ctx, from, file) }), nil
	}
	scratch, err := os.CreateTemp("", "deltafs-verify-*")
	if err != nil {
		return nil, err
	}
	defer scratch.Close()
	if err := os.Remove(scratch.Name()); err != nil {
		return nil, err
	}
	return download(ctx, mirror, file, scratch), nil
}

// checkStream needs no room for the file, which may be a large image.
func checkStream(ctx context.Context, mirror *fetch.Client, file format.File) error {
	body, err := mirror.Open(ctx, file.Name)
	if err != nil {
		return err
	}
	defer body.Close()
	sink, sum := io.Discard, func([]byte) []byte { return file.Sum }
	if file.Hash != nil {
		hash := file.Hash()
		sink, sum = hash, hash.Sum
	}
	size, err := io.Copy(sink, io.LimitReader(body, cmp.Or(file.Size, file.MaxSize, format.MaxFileSize)+1))
	if err == nil && (file.Size > 0 && size != file.Size || !bytes.Equal(sum(nil), file.Sum)) {
		return fetch.ErrCorrupt
	}
	return err
}

// Repair replaces a file of a locked mirror by a checked copy from others.
func Repair(ctx context.Context, mirror publish.Mirror, others *fetch.Client, file format.File) error {
	if err := checkName(file.Name); err != nil {
		return err
	}
	t, plain := &transfer{from: others, to: mirror}, file
	plain.Write = nil
	err := t.copy(ctx, plain)
	if err != nil && file.Write != nil && t.copy(ctx, file) == nil {
		return nil
	}
	return err
}
