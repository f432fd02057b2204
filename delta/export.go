package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/squashfs"
	"github.com/deltafs/deltafs/snapshot/unpack"
)

// ExportKind is a form in which a version can be written.
type ExportKind string

// The values of [ExportKind].
const (
	ExportSquashFS  ExportKind = "squashfs"
	ExportTar       ExportKind = "tar"
	ExportDirectory ExportKind = "directory"
)

// ExportOptions describes what [Lease.Export] writes.
type ExportOptions struct {
	Path string
	// Kind is chosen by Path when it is empty: a tar archive for .tar, with or without .gz,
	// .xz, .bz2 or .zst; SquashFS for .sqfs and its like; and otherwise a directory.
	Kind ExportKind
	// Compression is for SquashFS: lz4, lzo, zstd, gzip or xz. If it is empty, a SquashFS
	// generation is copied as published, and any other gets lz4.
	Compression string
	// Perm is what the umask leaves to a new output. If it is zero, this process's counts.
	Perm fs.FileMode
	// SkipCache lets what a lazy generation lacks go straight to the output, where that is faster.
	SkipCache bool
}

var squashFSSuffixes = []string{".sqfs", ".squashfs", ".sqsh", ".sfs", ".snap", ".img", ".raw"}

// tarCompression reports whether a name is that of a tar archive, and how that is compressed.
func tarCompression(path string) (kind filecodec.Kind, isTar bool) {
	if path = strings.ToLower(path); strings.HasSuffix(path, ".tgz") {
		return filecodec.Gzip, true
	}
	kind = filecodec.KindOfSuffix(filepath.Ext(path))
	return kind, strings.HasSuffix(path, ".tar"+kind.Suffix())
}

// Resolved checks o, and fills in what depends on this process, so that another can export.
func (o ExportOptions) Resolved() (ExportOptions, error) {
	_, err := o.resolve()
	return o, err
}

func (o *ExportOptions) resolve() (out durable.Output, err error) {
	switch _, isTar := tarCompression(o.Path); {
	case o.Kind != "":
	case isTar:
		o.Kind = ExportTar
	case slices.Contains(squashFSSuffixes, strings.ToLower(filepath.Ext(o.Path))), o.Compression != "" && !strings.HasSuffix(o.Path, "/"):
		o.Kind = ExportSquashFS
	default:
		o.Kind = ExportDirectory
	}
	if o.Compression != "" && o.Kind != ExportSquashFS {
		return out, fmt.Errorf("%w: --compression is for SquashFS; a tar archive is compressed as its name says, such as .tar.zst", ErrOptions)
	} else if _, err := squashfs.ParseCompression(o.Compression); err != nil && o.Compression != "" {
		return out, fmt.Errorf("%w: %w", ErrOptions, err)
	}
	mode := fs.FileMode(0o666)
	if o.Path = abspath.Canonical(o.Path); o.Kind == ExportDirectory {
		mode = fs.ModeDir | 0o777
	}
	if out, err = durable.OutputAt(o.Path, mode); err != nil {
		return out, err
	}
	if entries, err := os.ReadDir(out.Path); out.Exists && mode.IsDir() && (err != nil || len(entries) > 0) {
		return out, cmp.Or(err, fmt.Errorf("%s is not empty, so it is not replaced: name a new directory", o.Path))
	}
	if durable.SameFile(out.Path, ".") {
		return out, fmt.Errorf("%s is the working directory, which cannot be replaced while it is in use: name a new directory", o.Path)
	}
	if !out.Exists {
		o.Perm = cmp.Or(o.Perm, fs.FileMode(out.Access.Mode).Perm())
		out.Access.Mode = out.Access.Mode&^0o777 | uint32(o.Perm.Perm())
	}
	return out, nil
}

// Export fetches whatever the generation lacks, and writes it out. The output appears whole
// or not at all, and lets nobody read a file that the tree denies them.
func (l *Lease) Export(ctx context.Context, opts ExportOptions) error {
	out, err := opts.resolve()
	if err != nil {
		return err
	}
	if _, streams := l.Snapshot().(snapshot.Streamer); !streams || !opts.SkipCache || opts.Kind != ExportDirectory {
		if err := l.fetch(ctx, nil); err != nil {
			return err
		}
	}
	if err := (&export{l, opts, out}).write(ctx); err != nil {
		return fmt.Errorf("writing %s: %w", opts.Path, err)
	}
	return nil
}

// export is one output being written.
type export struct {
	*Lease
	opts ExportOptions
	out  durable.Output
}

func (e *export) warn(message string) { e.syncer.opts.Log.Warn(message) }

func (e *export) progress(done, total int64) { e.gen.client.ReportProgress("exporting", done, total) }

// write makes the output in its work directory, where the next run finds what a killed one left.
func (e *export) write(ctx context.Context) (err error) {
	work, err := e.out.LockWorkDir()
	if err != nil {
		return err
	}
	defer work.Close()
	defer func() { err = cmp.Or(err, work.Clear()) }()
	if err := work.Clear(); err != nil {
		return err
	}
	made := filepath.Join(work.Name(), "output")
	if e.opts.Kind != ExportDirectory {
		err = e.writeFile(ctx, made)
	} else {
		err = work.SyncAround(func() error { return e.writeDirectory(ctx, made) })
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == made {
		return failure.Err
	} else if err := cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	return e.out.Take(made)
}

// writeFile leaves an archive or image of private files to its owner, unless it replaces
// one that was shared with some users and not with all.
func (e *export) writeFile(ctx context.Context, path string) error {
	if mode := e.out.Access.Mode; mode&0o004 != 0 || !e.out.Exists && mode&0o040 != 0 {
		if private, err := firstPrivate(ctx, e.Snapshot()); err != nil {
			return err
		} else if private != "" {
			e.out.Access.Mode &^= 0o077
			e.warn(fmt.Sprintf("only its owner can read %s, since not everybody may read %q in it", e.opts.Path, private))
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := e.encode(ctx, &watchedFile{ctx, file, e.progress}); err != nil {
		return err
	}
	return file.Sync()
}

func (e *export) encode(ctx context.Context, out io.WriterAt) error {
	if e.opts.Kind == ExportTar {
		kind, _ := tarCompression(e.opts.Path)
		compressed, err := filecodec.NewWriter(io.NewOffsetWriter(out, 0), kind)
		if err != nil {
			return err
		}
		return cmp.Or(unpack.Tar(ctx, e.Snapshot(), compressed, e.warn), compressed.Close())
	}
	if image, ok := e.gen.image.(*fileimage.Image); ok && e.opts.Compression == "" && squashfs.HasMagic(image) {
		_, err := io.Copy(io.NewOffsetWriter(out, 0), io.NewSectionReader(image, 0, image.Size()))
		return err
	}
	kind, _ := squashfs.ParseCompression(e.opts.Compression)
	_, err := squashfs.Write(ctx, out, e.Snapshot(), squashfs.Options{Compression: kind, Warn: e.warn})
	return err
}

// watchedFile reports what is written to it, and fails once ctx is done.
type watchedFile struct {
	ctx      context.Context
	file     io.WriterAt
	progress func(done, total int64)
}

func (f *watchedFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.file.WriteAt(p, off)
	f.progress(off+int64(n), -1)
	return n, cmp.Or(err, f.ctx.Err())
}

// firstPrivate returns a path that not everybody may read, or "".
func firstPrivate(ctx context.Context, tree snapshot.Snapshot) (found string, err error) {
	err = snapshot.Walk(tree, tree.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) error {
		xattrs, err := tree.Xattrs(node)
		if err == nil && !snapshot.IsPublic(attr, xattrs) {
			found, err = path, fs.SkipAll
		}
		return errors.Join(err, ctx.Err())
	})
	if found != "" {
		return found, nil
	}
	return "", err
}

// writeDirectory gives the top the tree's access, but closed to those whom the umask or the
// old directory shuts out.
func (e *export) writeDirectory(ctx context.Context, path string) error {
	if err := unpack.Directory(ctx, e.Snapshot(), path, e.warn, e.progress); err != nil {
		return err
	}
	top, err := durable.AccessOf(path)
	if !e.out.Exists || top.Plain()&0o055 != 0o055 {
		for _, class := range []uint32{0o070, 0o007} {
			if e.out.Access.Plain()&class&0o055 == 0 {
				top.Mode &^= class
			}
		}
		e.out.Access = top
	}
	return err
}
