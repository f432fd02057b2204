package dsync

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

// Bounds on the records that a reader must remember.
const (
	maxRules      = 10_000
	maxAggregates = 100_000
)

// lister turns the records of a list into the entries of a tree.
type lister struct {
	*reader
	emit func(treeimage.Entry) error

	rules filter
	// untyped counts the device records left out because they do not say what they are.
	untyped int

	users, groups owners
	links         map[uint64]uint64
	// dirs merges what up to three records say of a directory.
	dirs  map[string]dirAttr
	dir   string
	inDir bool

	// file waits for the checksums and aggregates that may follow it.
	file    treeimage.Entry
	hasFile bool
	// group holds checksums that came before their file, until their end record.
	group *rolling.Table
}

type dirAttr struct {
	mode     snapshot.Mode
	uid, gid uint32
}

func newLister(r *reader, emit func(treeimage.Entry) error) *lister {
	return &lister{
		reader: r, emit: emit, users: owners{ids: map[uint64]uint64{}}, groups: owners{ids: map[uint64]uint64{}},
		links: map[uint64]uint64{}, dirs: map[string]dirAttr{},
	}
}

// listEntries calls emit for each entry, and again when more is known of a directory.
func listEntries(r *reader, emit func(treeimage.Entry) error) (*lister, error) {
	l := newLister(r, emit)
	return l, r.each(l.visit)
}

func (l *lister) visit(rec *record) error {
	switch rec.tag {
	case tagUserMap:
		return l.users.add(rec, l.has(rec.tag, hasRealID))
	case tagGroupMap:
		return l.groups.add(rec, l.has(rec.tag, hasRealID))
	case tagChecksums:
		if !l.opensGroup() {
			return l.attach(rec.blocks)
		}
		l.group = rec.blocks
	case tagAggregate:
		// A hint that names no file of the tree is of no use, and no harm.
		if path := strings.TrimPrefix(rec.name, "./"); l.hasFile && len(l.file.Alike) < maxAggregates && treeimage.CheckPath(path) == nil {
			l.file.Alike = append(l.file.Alike, path)
		}
		return nil
	}
	if err := l.finishFile(); err != nil {
		return err
	}
	switch {
	case rec.tag == tagDirEnd:
		l.inDir = false
	case rec.tag == tagFilter:
		if l.rules = append(l.rules, publish.Rule{Pattern: rec.name, Exclude: rec.exclude}); len(l.rules) > maxRules {
			return fmt.Errorf("more than %d filter rules", maxRules)
		}
	case rec.tag.isEntry():
		return l.entry(rec)
	}
	return nil
}

// opensGroup looks past a checksum record, for the written specification's order:
// the file, its aggregates, and an end record. dsync-flist puts the file first.
func (l *lister) opensGroup() bool {
	ahead := *l.reader
	for files := 0; ahead.err == nil; {
		rec := record{tag: tag(ahead.take(1)[0])}
		switch {
		case rec.tag.isFile() && files == 0:
			files++
		case rec.tag == tagUserMap, rec.tag == tagGroupMap, rec.tag == tagAggregate && files == 1:
		default:
			return rec.tag == tagChecksumsEnd && files == 1
		}
		ahead.decode(&rec)
	}
	return false
}

func (l *lister) attach(blocks *rolling.Table) error {
	switch {
	case !l.hasFile || l.file.Blocks != nil:
		return fmt.Errorf("before byte %d: block checksums that belong to no file", l.at)
	case blocks.Length != l.file.Size && l.file.Hash.Algorithm() != treeimage.None:
		return nil // They would only save bytes, and the hash still checks the file.
	case blocks.Length != l.file.Size:
		return fmt.Errorf("%q has %d bytes, but its block checksums cover %d", l.file.Path, l.file.Size, blocks.Length)
	}
	l.file.Blocks = blocks
	return nil
}

func (l *lister) finishFile() error {
	if !l.hasFile {
		return nil
	}
	l.hasFile = false
	e := l.file
	hashed := e.Hash.Algorithm() != treeimage.None
	// Checksums of a single block add nothing to a hash.
	if b := e.Blocks; b != nil && (b.Validate() != nil || e.Size == 0 || hashed && b.Blocks() == 1) {
		e.Blocks = nil
	}
	switch {
	case hashed:
	case e.Blocks != nil:
		e.Hash = treeimage.Unhashed(append(binary.AppendUvarint([]byte("blocks"), uint64(e.Blocks.BlockSize)), e.Blocks.Sums...))
	default:
		e.Hash = treeimage.Unhashed(append(binary.AppendVarint([]byte("time"), e.Mtime), e.Path...))
	}
	return l.emit(e)
}

// path returns the path of an entry, and opens a directory's block.
func (l *lister) path(rec *record) (string, error) {
	if rec.tag == tagDirMarker || rec.tag == tagDirStart {
		path := strings.TrimSuffix(rec.name, "/")
		if rec.name != "" {
			if err := treeimage.CheckPath(cmp.Or(path, rec.name)); err != nil {
				return "", err
			}
		}
		if rec.tag == tagDirStart {
			l.dir, l.inDir = path, true
		}
		return path, nil
	}
	path := rec.name
	if l.dir != "" {
		path = l.dir + "/" + rec.name
	}
	switch err := treeimage.CheckPath(path); {
	case err != nil:
		return "", err
	case strings.Contains(rec.name, "/"):
		return "", fmt.Errorf("the name %q holds a slash", rec.name)
	case !l.inDir:
		return "", fmt.Errorf("%q is listed outside any directory", rec.name)
	}
	return path, nil
}

func (l *lister) entry(rec *record) error {
	path, err := l.path(rec)
	if err != nil {
		return err
	}
	e := treeimage.Entry{Path: path, Mode: snapshot.TypeRegular | 0o644}
	if rec.tag.isDir() {
		e.Mode = snapshot.TypeDir | 0o755
		if known, ok := l.dirs[path]; ok {
			e.Mode, e.UID, e.GID = known.mode, known.uid, known.gid
		}
	}
	e.Mtime = rec.mtime
	if l.hasPerm(rec.tag) {
		e.Mode = e.Mode.Type() | snapshot.Mode(rec.mode).Perm()
	}
	if l.has(rec.tag, hasOwner) {
		e.UID, e.GID = l.users.local(rec.user), l.groups.local(rec.group)
	}
	switch rec.tag {
	case tagFile, tagHardLink:
		return l.startFile(rec, e)
	case tagSymlink:
		e.Mode, e.Target = snapshot.TypeSymlink|0o777, rec.target
	case tagDevice:
		e.Mode, e.Rdev = snapshot.Mode(rec.mode), uint32(rec.device)
		switch e.Mode.Type() {
		case snapshot.TypeBlock, snapshot.TypeChar:
		case snapshot.TypeFIFO, snapshot.TypeSocket:
			e.Rdev = 0
		default:
			l.untyped++
			return nil
		}
	default:
		l.dirs[path] = dirAttr{e.Mode, e.UID, e.GID}
	}
	return l.emit(e)
}

func (l *lister) startFile(rec *record, e treeimage.Entry) (err error) {
	e.Size = rec.size
	if l.has(rec.tag, hasMD5) {
		e.Hash, err = treeimage.NewHash(treeimage.MD5, rec.md5[:])
	}
	if rec.tag == tagHardLink {
		// A serial may be zero, which to a tree means no link.
		if l.links[rec.serial] == 0 {
			l.links[rec.serial] = uint64(len(l.links) + 1)
		}
		e.Link = l.links[rec.serial]
	}
	l.file, l.hasFile = e, true
	if blocks := l.group; blocks != nil {
		l.group = nil
		err = errors.Join(err, l.attach(blocks))
	}
	return err
}

// FilePaths returns the paths of the regular files in a list.
func FilePaths(list []byte) (paths []string, err error) {
	r, err := newReader(list)
	if err != nil {
		return nil, err
	}
	_, err = listEntries(r, func(e treeimage.Entry) error {
		if e.Mode.Type() == snapshot.TypeRegular {
			paths = append(paths, e.Path)
		}
		return nil
	})
	return paths, err
}
