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
	warn := func(message string) { l.syncer.opts.Log.Warn(message) }
	progress := func(done, total int64) { l.gen.client.ReportProgress("exporting", done, total) }
	if opts.Kind == ExportDirectory {
		err = exportDirectory(ctx, l.Snapshot(), out, warn, progress)
	} else {
		err = l.exportFile(ctx, opts, out, warn, progress)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", opts.Path, err)
	}
	return nil
}

// exportFile leaves an archive or image of private files to its owner, unless it replaces
// one that was shared with some users and not with all.
func (l *Lease) exportFile(ctx context.Context, opts ExportOptions, out durable.Output, warn func(string), progress func(done, total int64)) error {
	if mode := out.Access.Mode; mode&0o004 != 0 || !out.Exists && mode&0o040 != 0 {
		if path, err := firstPrivate(ctx, l.Snapshot()); err != nil {
			return err
		} else if path != "" {
			out.Access.Mode &^= 0o077
			warn(fmt.Sprintf("only its owner can read %s, since not everybody may read %q in it", opts.Path, path))
		}
	}
	file, err := out.Create()
	if err != nil {
		return err
	}
	defer file.Discard()
	watched := &watchedFile{ctx: ctx, file: file, progress: progress}
	if image, ok := l.gen.image.(*fileimage.Image); opts.Kind == ExportTar {
		err = exportTar(ctx, l.Snapshot(), io.NewOffsetWriter(watched, 0), opts.Path, warn)
	} else if ok && opts.Compression == "" && squashfs.HasMagic(image) {
		_, err = io.Copy(io.NewOffsetWriter(watched, 0), io.NewSectionReader(image, 0, image.Size()))
	} else {
		kind, _ := squashfs.ParseCompression(opts.Compression)
		_, err = squashfs.Write(ctx, watched, l.Snapshot(), squashfs.Options{Compression: kind, Warn: warn})
	}
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return durable.UnderFinalName(err, opts.Path)
	}
	return file.Commit()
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

func exportTar(ctx context.Context, tree snapshot.Snapshot, out io.Writer, name string, warn func(string)) error {
	kind, _ := tarCompression(name)
	compressed, err := filecodec.NewWriter(out, kind)
	if err != nil {
		return err
	}
	return cmp.Or(unpack.Tar(ctx, tree, compressed, warn), compressed.Close())
}

func exportDirectory(ctx context.Context, tree snapshot.Snapshot, out durable.Output, warn func(string), progress func(done, total int64)) (err error) {
	work, err := out.LockWorkDir()
	if err != nil {
		return err
	}
	defer work.Close()
	defer func() { err = cmp.Or(err, work.Clear()) }()
	made := filepath.Join(work.Name(), "tree")
	if err := work.Clear(); err != nil {
		return err
	}
	if err := unpack.Directory(ctx, tree, made, warn, progress); err != nil {
		return err
	}
	top, err := durable.AccessOf(made)
	if err != nil {
		return err
	}
	if !out.Exists || top.Plain()&0o055 != 0o055 {
		// The top is the tree's, but closed to those whom the umask or the old directory shuts out.
		for _, class := range []uint32{0o070, 0o007} {
			if out.Access.Plain()&class&0o055 == 0 {
				top.Mode &^= class
			}
		}
		out.Access = top
	}
	if err := cmp.Or(work.Sync(), ctx.Err()); err != nil {
		return err
	}
	return out.Take(made)
}
