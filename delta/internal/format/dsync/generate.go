package dsync

import (
	"cmp"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"path"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	blockSize = 8192
	// maxWrittenString is the longest that dsync-flist reads.
	maxWrittenString = 1023
)

// item is one name of the tree that is being published.
type item struct {
	path string
	node snapshot.Node
	snapshot.Attr
	target string
	md5    [md5.Size]byte
	blocks *rolling.Table
	// children are a directory's, in order of name.
	children []*item
}

// each visits it and all below it, parents first.
func (it *item) each(visit func(*item) error) error {
	if err := visit(it); err != nil {
		return err
	}
	for _, child := range it.children {
		if err := child.each(visit); err != nil {
			return err
		}
	}
	return nil
}

// scan lists a tree, without its content.
func scan(tree snapshot.Snapshot) (*item, error) {
	dirs := map[string]*item{}
	count := 0
	err := snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) (err error) {
		it := &item{path: name, node: node, Attr: attr}
		if name == "." {
			it.path, dirs[name] = "", it
			return nil
		}
		if err := treeimage.CheckPath(name); err != nil {
			return err
		}
		if err := treeimage.CheckSize(name, attr.Size); err != nil {
			return err
		}
		if count++; count > treeimage.MaxEntries {
			return fmt.Errorf("the tree has more than %d entries, at %q", treeimage.MaxEntries, name)
		}
		switch attr.Mode.Type() {
		case snapshot.TypeDir:
			dirs[name] = it
		case snapshot.TypeSymlink:
			it.target, err = tree.Readlink(node)
		}
		parent := dirs[path.Dir(name)]
		parent.children = append(parent.children, it)
		return err
	})
	return dirs["."], err
}

// hash reads a regular file for its MD5, and for block checksums unless blockSize is 0.
func (it *item) hash(ctx context.Context, tree snapshot.Snapshot, blockSize int) error {
	file, err := snapshot.Open(tree, it.node)
	if err != nil {
		return err
	}
	digest := md5.New()
	content := io.TeeReader(publish.Interruptible(ctx, file), digest)
	if blockSize > 0 {
		it.blocks, err = rolling.Compute(rolling.RsyncMD4, blockSize, content)
	} else {
		_, err = io.Copy(io.Discard, content)
	}
	digest.Sum(it.md5[:0])
	return err
}

// generator writes the list of a hashed tree.
type generator struct {
	*writer
	options       listShape
	users, groups ownerMap
	serials       map[snapshot.Node]uint64
	aggregates    map[string][]string
}

func generate(root *item, epoch int64, options listShape) ([]byte, error) {
	aggregates, err := findAggregates(root, options.aggregates)
	if err != nil {
		return nil, err
	}
	g := generator{
		writer: newWriter(newHeader(epoch, options.owners, !snapshot.IsPublic(root.Attr, nil))), options: options, aggregates: aggregates,
		users: ownerMap{tagUserMap, map[uint32]uint64{}}, groups: ownerMap{tagGroupMap, map[uint32]uint64{}},
		serials: map[snapshot.Node]uint64{},
	}
	var records []record
	for _, r := range options.stored {
		records = append(records, record{tag: tagFilter, name: r.Pattern, exclude: r.Exclude})
	}
	if err := cmp.Or(g.writeAll(records...), root.each(g.writeBlock), g.write(&record{tag: tagTrailer})); err != nil {
		return nil, err
	}
	if len(g.data) > maxListSize {
		return nil, fmt.Errorf("its list would pass the limit of %d MiB", maxListSize>>20)
	}
	return g.data, nil
}

// newHeader gives the flags of "dsync-flist --md5 --perm", and of "--owner" too. Only the
// record that starts a directory can say that the root is private.
func newHeader(epoch int64, withOwners, privateRoot bool) header {
	h := header{minor: 1, epoch: epoch, flags: make([]flags, tagChecksumsEnd)}
	h.flags[tagFile], h.flags[tagHardLink], h.flags[tagDirEntry] = hasMode|hasMD5, hasMode|hasMD5, hasMode
	if withOwners {
		for _, t := range []tag{tagFile, tagHardLink, tagDirEntry, tagSymlink, tagDevice} {
			h.flags[t] |= hasOwner
		}
		h.flags[tagUserMap], h.flags[tagGroupMap] = hasRealID, hasRealID
	}
	if privateRoot {
		h.flags[tagDirStart] = h.flags[tagDirEntry]
	}
	return h
}

func findAggregates(root *item, wanted []Aggregate) (map[string][]string, error) {
	found := map[string][]string{}
	for _, a := range wanted {
		exists, before := false, len(found[a.File])
		_ = root.each(func(it *item) error {
			switch {
			case it.Mode.Type() != snapshot.TypeRegular:
			case it.path == a.File:
				exists = true
			case matches(a.Pattern, it.path, false):
				found[a.File] = append(found[a.File], it.path)
			}
			return nil
		})
		if !exists {
			return nil, fmt.Errorf("it has no file %q to give aggregates to", a.File)
		}
		if len(found[a.File]) == before {
			return nil, fmt.Errorf("none of its files matches the aggregate pattern %q", a.Pattern)
		}
	}
	return found, nil
}

func (g *generator) writeAll(records ...record) error {
	for i := range records {
		rec := &records[i]
		if max(len(rec.name), len(rec.target)) > maxWrittenString {
			return fmt.Errorf("%.200q: a dsync list holds no directory path or link target of over %d bytes", rec.name, maxWrittenString)
		}
		if err := g.write(rec); err != nil {
			return err
		}
	}
	return nil
}

// writeBlock writes the start and the entries of a directory.
func (g *generator) writeBlock(dir *item) error {
	if dir.Mode.Type() != snapshot.TypeDir {
		return nil
	}
	start := g.recordOf(dir)
	start.tag, start.name = tagDirStart, ""
	if dir.path != "" {
		start.name = dir.path + "/"
	}
	if err := g.writeAll(start); err != nil {
		return err
	}
	for _, it := range dir.children {
		if err := g.writeItem(it); err != nil {
			return err
		}
	}
	return nil
}

func (g *generator) recordOf(it *item) record {
	rec := record{name: path.Base(it.path), mtime: it.Mtime, mode: uint16(it.Mode.Perm())}
	if g.options.owners && (it.path != "" || g.has(tagDirStart, hasOwner)) {
		rec.user, rec.group = g.users.listID(g.writer, it.UID), g.groups.listID(g.writer, it.GID)
	}
	return rec
}

func (g *generator) writeItem(it *item) error {
	rec := g.recordOf(it)
	switch it.Mode.Type() {
	case snapshot.TypeRegular:
		return g.writeFile(it, rec)
	case snapshot.TypeDir:
		rec.tag = tagDirEntry
	case snapshot.TypeSymlink:
		rec.tag, rec.target = tagSymlink, it.target
	default:
		rec.tag, rec.mode, rec.device = tagDevice, uint16(it.Mode), uint64(it.Rdev)
	}
	return g.writeAll(rec)
}

func (g *generator) writeFile(it *item, rec record) error {
	rec.tag, rec.size, rec.md5 = tagFile, it.Size, it.md5
	if g.options.hardLinks && it.Nlink > 1 {
		if g.serials[it.node] == 0 {
			g.serials[it.node] = uint64(len(g.serials) + 1)
		}
		rec.tag, rec.serial = tagHardLink, g.serials[it.node]
	}
	checksums, parts := record{tag: tagChecksums, blocks: it.blocks}, g.aggregates[it.path]
	switch {
	case it.blocks == nil:
		return g.writeAll(rec)
	case len(parts) == 0:
		return g.writeAll(rec, checksums)
	}
	records := []record{checksums, rec}
	for _, part := range parts {
		records = append(records, record{tag: tagAggregate, name: part})
	}
	return g.writeAll(append(records, record{tag: tagChecksumsEnd})...)
}
