package slicedump

import (
	"cmp"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxNameLength leaves room for the suffix in a dump's name.
const maxNameLength = 255 - len(dumpSuffix)

var (
	errLongName    = fmt.Errorf("it gets no dump, since its name passes the limit of %d bytes", maxNameLength)
	errChanged     = errors.New("it changed while it was read")
	errNotAsListed = errors.New("the dump that " + sumfile.Name + " lists is missing, and cannot be made of this file; copy or publish it again")
)

// storeDump durably writes the dump of the file called name below base. The caller holds the mirror's lock.
func storeDump(base, name string, text []byte, info fs.FileInfo) error {
	target := filepath.Join(base, DumpName(name))
	if err := cmp.Or(makeDumpDir(base), os.MkdirAll(filepath.Dir(target), 0o700)); err != nil {
		return err
	}
	for dir := filepath.Dir(name); dir != "."; dir = filepath.Dir(dir) {
		if err := followPermissions(base, dir, filepath.Join(base, dumpDir, dir)); err != nil {
			return err
		}
	}
	access, err := accessForDump(base, name)
	if err == nil {
		err = access.WriteFile(target, text)
	}
	if err != nil {
		return err
	}
	// With the file's own time, a change to an older file shows too.
	return os.Chtimes(target, time.Time{}, info.ModTime())
}

func describeFile(source string, slice int) ([]byte, fs.FileInfo, error) {
	if len(filepath.Base(source)) > maxNameLength {
		return nil, nil, fmt.Errorf("%s: %w", source, errLongName)
	}
	file, err := os.Open(source)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	before, err := file.Stat()
	if err != nil {
		return nil, nil, err
	}
	dump, err := NewDump(filepath.Base(source), slice, file)
	if after, statErr := file.Stat(); err == nil && (statErr != nil || stampOf(after) != stampOf(before)) {
		err = errChanged
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", source, err)
	}
	return dump.Encode(), before, nil
}

// Scanner keeps the dumps of a directory tree current.
type Scanner struct {
	base  string
	slice int
	known map[string]fileStamp
	// published has the files of the tree's index. Dumps among them are the
	// publisher's, and other bytes would break its signature.
	published map[string]sumfile.Sum
	// index is the stamp of the file that published was read from.
	index fileStamp
}

// NewScanner prepares the tree at base. With a slice size of 0, a new dump gets
// 1 MiB, and one that is written again keeps the size that it had.
func NewScanner(base string, slice int) (*Scanner, error) {
	// The reference client looks for this directory before anything else.
	return &Scanner{base: base, slice: slice}, makeDumpDir(base)
}

// defaultSlice is the only size that the reference client accepts unasked.
const defaultSlice = 1 << 20

// ScanResult names the files whose dumps a scan has changed.
type ScanResult struct{ Written, Removed []string }

// Scan gives each regular file a current dump, and removes the unlisted dumps of files
// that are gone. It goes on after a file that fails, and reports them all.
func (s *Scanner) Scan(ctx context.Context) (ScanResult, error) {
	var result ScanResult
	s.readIndex()
	result.Removed = s.removeOrphans(ctx)
	seen := map[string]fileStamp{}
	var failures []error
	err := walk(s.base, func(name string, entry fs.DirEntry, err error) error {
		// Servers hide names with a leading dot, and their dumps would give them away.
		if err == nil && name != "." && strings.HasPrefix(entry.Name(), ".") {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		written := false
		if err == nil && !entry.IsDir() {
			written, err = s.refresh(ctx, name, seen)
			err = cmp.Or(err, followPermissions(s.base, name, filepath.Join(s.base, DumpName(name))))
		} else if err == nil && name != "." {
			err = followPermissions(s.base, name, filepath.Join(s.base, dumpDir, name))
		}
		if written {
			result.Written = append(result.Written, name)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			failures = append(failures, err)
		}
		return ctx.Err()
	})
	s.known = seen
	return result, errors.Join(append(failures, err)...)
}

// walk visits a tree by relative names. Unlike those of an fs.FS, they need not be UTF-8.
func walk(root string, visit fs.WalkDirFunc) error {
	// With the slash, a root that is a symbolic link is followed.
	return filepath.WalkDir(root+"/", func(path string, entry fs.DirEntry, err error) error {
		name, relErr := filepath.Rel(root, path)
		return visit(name, entry, cmp.Or(err, relErr))
	})
}

// refresh writes a file's dump unless it is current.
func (s *Scanner) refresh(ctx context.Context, name string, seen map[string]fileStamp) (written bool, err error) {
	info, ok := s.servedFile(name)
	if !ok {
		return false, nil
	}
	stamp := stampOf(info)
	if sum, listed := s.published[DumpName(name)]; listed {
		stamp.listed = sum
		return s.restore(ctx, name, stamp, seen)
	}
	earlier, scanned := s.known[name]
	slice, current := s.inspectDump(name, info)
	if !current || scanned && earlier != stamp {
		text, info, err := describeFile(filepath.Join(s.base, name), slice)
		if err != nil {
			return false, err
		}
		if written, err = s.store(ctx, name, text, info); err != nil {
			return false, err
		}
	}
	seen[name] = stamp
	return written, nil
}

func (s *Scanner) readIndex() {
	info, err := os.Stat(filepath.Join(s.base, sumfile.Name))
	if err != nil || stampOf(info) == s.index {
		return
	}
	if index, err := sumfile.Load(s.base); err == nil {
		s.published, s.index = index.Sums, stampOf(info)
	}
}

// locked runs change while no publisher is at work, with the index that the last one left.
// Files are read outside it, so that a publisher has only a moment to wait.
func (s *Scanner) locked(ctx context.Context, change func() error) error {
	lock, err := dirlock.Shared(ctx, s.base)
	if err != nil {
		return err
	}
	defer lock.Close()
	s.readIndex()
	return change()
}

// store writes a dump, unless its file has changed or the index lists another by now.
func (s *Scanner) store(ctx context.Context, name string, text []byte, of fs.FileInfo) (written bool, err error) {
	err = s.locked(ctx, func() error {
		if sum, listed := s.published[DumpName(name)]; listed && sum != sha512.Sum512(text) {
			return nil
		}
		if now, ok := s.servedFile(name); !ok || stampOf(now) != stampOf(of) {
			return nil
		}
		written = true
		return storeDump(s.base, name, text, of)
	})
	return written && err == nil, err
}

// restore writes a listed dump that is missing, if the slice size of a publisher or of
// a scan gives the listed bytes. A file that fails is not read again until its stamp changes.
func (s *Scanner) restore(ctx context.Context, name string, stamp fileStamp, seen map[string]fileStamp) (written bool, err error) {
	if isFile(filepath.Join(s.base, DumpName(name))) {
		return false, nil
	}
	source := filepath.Join(s.base, name)
	if s.known[name] != stamp {
		for _, slice := range slices.Compact([]int{SliceFor(stamp.size), cmp.Or(s.slice, defaultSlice)}) {
			text, info, err := describeFile(source, slice)
			if err != nil {
				return false, err
			}
			if sha512.Sum512(text) == stamp.listed {
				return s.store(ctx, name, text, info)
			}
		}
	}
	seen[name] = stamp
	return false, fmt.Errorf("%s: %w", source, errNotAsListed)
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// servedFile follows symbolic links, but not out of the base.
func (s *Scanner) servedFile(name string) (fs.FileInfo, bool) {
	root, err := os.OpenRoot(s.base)
	if err != nil {
		return nil, false
	}
	defer root.Close()
	info, err := root.Stat(name)
	return info, err == nil && info.Mode().IsRegular()
}

// inspectDump returns the slice size that a file's dump should have, and whether
// the dump that is there will do.
func (s *Scanner) inspectDump(name string, file fs.FileInfo) (slice int, current bool) {
	slice = cmp.Or(s.slice, defaultSlice)
	dumpFile, err := os.Open(filepath.Join(s.base, DumpName(name)))
	if err != nil {
		return slice, false
	}
	defer dumpFile.Close()
	head := make([]byte, 512)
	n, _ := dumpFile.Read(head)
	info, err := dumpFile.Stat()
	var dump Dump
	if parser := (dumpParser{rest: head[:n]}); err != nil || parser.header(&dump) != nil {
		return slice, false
	}
	slice = cmp.Or(s.slice, dump.BlockSize)
	return slice, dump.BlockSize == slice && dump.Length == file.Size() && info.ModTime().Equal(file.ModTime())
}

// removeOrphans returns the files whose dumps it has removed.
func (s *Scanner) removeOrphans(ctx context.Context) (removed []string) {
	root := filepath.Join(s.base, dumpDir)
	isOrphan := func(name string) bool {
		_, listed := s.published[DumpName(name)]
		_, served := s.servedFile(name)
		return !listed && !served
	}
	var dirs []string
	_ = walk(root, func(dumpName string, entry fs.DirEntry, err error) error {
		name, isDump := strings.CutSuffix(dumpName, dumpSuffix)
		switch {
		case err != nil || dumpName == ".":
		case entry.IsDir():
			dirs = append(dirs, dumpName)
		case isDump && isOrphan(name):
			return s.locked(ctx, func() error {
				if isOrphan(name) && os.Remove(filepath.Join(root, dumpName)) == nil {
					removed = append(removed, name)
				}
				return nil
			})
		}
		return nil
	})
	for _, dir := range slices.Backward(dirs) {
		if entries, _ := os.ReadDir(filepath.Join(root, dir)); len(entries) == 0 {
			_ = s.locked(ctx, func() error { return os.Remove(filepath.Join(root, dir)) })
		}
	}
	return removed
}

// fileStamp changes whenever a file is written or replaced.
type fileStamp struct {
	inode    uint64
	size     int64
	modified int64
	listed   sumfile.Sum // of its dump, if the index has that
}

func stampOf(info fs.FileInfo) fileStamp {
	stamp := fileStamp{size: info.Size(), modified: info.ModTime().UnixNano()}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		stamp.inode = stat.Ino
	}
	return stamp
}
