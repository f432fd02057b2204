package dsync

import (
	"cmp"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"path"
	"strings"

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
	// absent is set if the mirror lacks it, or has it as something else.
	absent bool
	// staged is where a file's copy waits in the mirror, if it needs one.
	staged string
}

func (it *item) is(kind snapshot.Mode) bool { return it.Mode.Type() == kind }

// scan lists a tree without its content, in the order of a walk. The root comes first.
func scan(tree snapshot.Snapshot) (items []*item, err error) {
	dirs := map[string]*item{}
	err = snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) (err error) {
		it := &item{path: name, node: node, Attr: attr}
		if items = append(items, it); name == "." {
			it.path, dirs[name] = "", it
			return nil
		}
		if err := treeimage.CheckEntry(len(items)-1, name, attr.Size); err != nil {
			return err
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
	return items, err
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

// generator writes the list of a hashed tree. It keeps its first error.
type generator struct {
	*writer
	options    listShape
	aggregates map[string][]string
	serials    map[snapshot.Node]uint64
	// owners has the list ids of users, and of groups, by their real ids.
	owners map[tag]map[uint32]uint64
	err    error
}

func generate(items []*item, epoch int64, options listShape) ([]byte, error) {
	aggregates, err := findAggregates(items, options.aggregates)
	if err != nil {
		return nil, err
	}
	g := generator{
		writer: newWriter(newHeader(epoch, options.owners, !snapshot.IsPublic(items[0].Attr, nil))), options: options, aggregates: aggregates,
		serials: map[snapshot.Node]uint64{}, owners: map[tag]map[uint32]uint64{tagUserMap: {}, tagGroupMap: {}},
	}
	for _, r := range options.stored {
		g.add(record{tag: tagFilter, name: r.Pattern, exclude: r.Exclude})
	}
	for _, it := range items {
		if it.is(snapshot.TypeDir) {
			g.addBlock(it)
		}
	}
	if g.add(record{tag: tagTrailer}); len(g.data) > maxListSize {
		return nil, fmt.Errorf("its list would pass the limit of %d MiB", maxListSize>>20)
	}
	return g.data, g.err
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

func findAggregates(items []*item, wanted []Aggregate) (map[string][]string, error) {
	found := map[string][]string{}
	for _, a := range wanted {
		exists, before := false, len(found[a.File])
		for _, it := range items {
			switch {
			case !it.is(snapshot.TypeRegular):
			case it.path == a.File:
				exists = true
			case matches(a.Pattern, it.path, false):
				found[a.File] = append(found[a.File], it.path)
			}
		}
		if !exists {
			return nil, fmt.Errorf("it has no file %q to give aggregates to", a.File)
		}
		if len(found[a.File]) == before {
			return nil, fmt.Errorf("none of its files matches the aggregate pattern %q", a.Pattern)
		}
	}
	return found, nil
}

func (g *generator) add(rec record) {
	if g.err == nil && max(len(rec.name), len(rec.target)) > maxWrittenString {
		g.err = fmt.Errorf("%.200q: a dsync list holds no directory path or link target of over %d bytes", rec.name, maxWrittenString)
	}
	g.err = cmp.Or(g.err, g.write(&rec))
}

// addBlock writes the start and the entries of a directory.
func (g *generator) addBlock(dir *item) {
	start := g.recordOf(dir)
	start.tag, start.name = tagDirStart, strings.TrimPrefix(dir.path+"/", "/")
	g.add(start)
	for _, it := range dir.children {
		rec := g.recordOf(it)
		switch it.Mode.Type() {
		case snapshot.TypeRegular:
			g.addFile(it, rec)
			continue
		case snapshot.TypeDir:
			rec.tag = tagDirEntry
		case snapshot.TypeSymlink:
			rec.tag, rec.target = tagSymlink, it.target
		default:
			rec.tag, rec.mode, rec.device = tagDevice, uint16(it.Mode), uint64(it.Rdev)
		}
		g.add(rec)
	}
}

func (g *generator) recordOf(it *item) record {
	rec := record{name: path.Base(it.path), mtime: it.Mtime, mode: uint16(it.Mode.Perm())}
	if g.options.owners && (it.path != "" || g.has(tagDirStart, hasOwner)) {
		rec.user, rec.group = g.listID(tagUserMap, it.UID), g.listID(tagGroupMap, it.GID)
	}
	return rec
}

// listID writes the map record of a user or a group at its first use.
func (g *generator) listID(kind tag, realID uint32) uint64 {
	id, known := g.owners[kind][realID]
	if !known {
		id = uint64(len(g.owners[kind]))
		g.owners[kind][realID] = id
		g.add(record{tag: kind, id: id, realID: uint64(realID), name: ownerName(kind, realID)})
	}
	return id
}

func (g *generator) addFile(it *item, rec record) {
	rec.tag, rec.size, rec.md5 = tagFile, it.Size, it.md5
	if g.options.hardLinks && it.Nlink > 1 {
		if g.serials[it.node] == 0 {
			g.serials[it.node] = uint64(len(g.serials) + 1)
		}
		rec.tag, rec.serial = tagHardLink, g.serials[it.node]
	}
	switch checksums, parts := (record{tag: tagChecksums, blocks: it.blocks}), g.aggregates[it.path]; {
	case it.blocks == nil:
		g.add(rec)
	case len(parts) == 0:
		g.add(rec)
		g.add(checksums)
	default:
		g.add(checksums)
		g.add(rec)
		for _, part := range parts {
			g.add(record{tag: tagAggregate, name: part})
		}
		g.add(record{tag: tagChecksumsEnd})
	}
}
