package tartree

import (
	"archive/tar"
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	blockSize, magicOffset = 512, 257
	bufferSize             = 256 << 10
	// GNU tar writes these for a directory of an incremental backup, and for a label.
	typeDumpDir, typeLabel = 'D', 'V'
)

// ErrNotTar is the error for input that does not start as an archive does.
var ErrNotTar = errors.New("not a tar archive")

var errCutShort = errors.New("the archive is cut short")

var types = map[byte]snapshot.Mode{
	tar.TypeReg: snapshot.TypeRegular, tar.TypeCont: snapshot.TypeRegular, tar.TypeGNUSparse: snapshot.TypeRegular,
	tar.TypeDir: snapshot.TypeDir, typeDumpDir: snapshot.TypeDir, tar.TypeSymlink: snapshot.TypeSymlink,
	tar.TypeBlock: snapshot.TypeBlock, tar.TypeChar: snapshot.TypeChar, tar.TypeFifo: snapshot.TypeFIFO,
}

var zeros [bufferSize]byte

// reader fills a tree.
type reader struct {
	*Tree
	ctx     context.Context
	archive *tar.Reader
	headers tail
	// file is the archive, if its content can be read in place.
	file    *io.SectionReader
	spooled int64
	buffer  []byte
}

// Read reads a whole archive, which may be compressed. An [io.SectionReader] that is not
// must stay readable until the tree is closed. Other content is copied to one temporary file.
func Read(ctx context.Context, in io.Reader) (*Tree, error) {
	plain, err := filecodec.NewReader(in, math.MaxInt64-1)
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	buffered := bufio.NewReaderSize(plain, bufferSize)
	head, err := buffered.Peek(blockSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	// The oldest archives have no magic number, and no entry with more than one header.
	if _, err := tar.NewReader(bytes.NewReader(head)).Next(); err != nil && !bytes.HasPrefix(head[min(magicOffset, len(head)):], []byte("ustar")) {
		return nil, ErrNotTar
	}
	r := &reader{Tree: &Tree{}, ctx: ctx, headers: tail{Reader: buffered}, buffer: make([]byte, bufferSize)}
	if file, ok := in.(*io.SectionReader); ok && plain.Kind() == filecodec.Plain {
		r.file = io.NewSectionReader(file, 0, file.Size())
		r.headers.Reader, r.data = r.file, r.file
	}
	if err := r.readAll(); err != nil {
		r.Close()
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, errCutShort
		}
		return nil, err
	}
	return r.Tree, nil
}

func (r *reader) readAll() error {
	r.archive = tar.NewReader(&r.headers)
	for {
		r.headers.last = r.headers.last[:0]
		header, err := r.archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err = cmp.Or(r.ctx.Err(), err); err != nil {
			return err
		}
		if err := r.add(header); err != nil {
			return fmt.Errorf("%.200q: %w", header.Name, err)
		}
	}
	// The library takes an archive that stops between two entries for a whole one.
	if !bytes.HasSuffix(r.headers.last, zeros[:2*blockSize]) {
		return errCutShort
	}
	for { // A compressed file has its checksum last.
		n, err := r.headers.Reader.Read(r.buffer)
		if !bytes.Equal(r.buffer[:n], zeros[:n]) {
			return errors.New("more data follows the end of the archive")
		} else if errors.Is(err, io.EOF) {
			break
		} else if err = cmp.Or(r.ctx.Err(), err); err != nil {
			return err
		}
	}
	r.makeRoot(0)
	return snapshot.Walk(r, 0, r.countLinks)
}

func (r *reader) countLinks(_ string, id snapshot.Node, attr snapshot.Attr) error {
	n := &r.nodes[id]
	if n.Nlink++; n.Nlink == 1 {
		r.totals.Nodes, r.totals.Bytes = r.totals.Nodes+1, r.totals.Bytes+attr.Size
	}
	if n.children != nil {
		n.Nlink++
	}
	for _, child := range n.children {
		if r.nodes[child].children != nil {
			n.Nlink++
		}
	}
	return nil
}

func (r *reader) put(n node) snapshot.Node {
	r.nodes = append(r.nodes, n)
	return snapshot.Node(len(r.nodes) - 1)
}

// impliedDir adds a directory that the archive has no entry for, or none yet.
func (r *reader) impliedDir(mtime int64) snapshot.Node {
	return r.put(node{Attr: snapshot.Attr{Mode: snapshot.TypeDir | 0o755, Mtime: mtime}, children: map[string]snapshot.Node{}})
}

func (r *reader) makeRoot(mtime int64) {
	if len(r.nodes) == 0 {
		r.impliedDir(mtime)
	}
}

// place returns the directory that holds a path, which it makes if need be, and the path's
// last name. That is empty for the root.
func (r *reader) place(path string, mtime int64) (dir snapshot.Node, name string, err error) {
	parts := slices.DeleteFunc(strings.Split(path, "/"), func(part string) bool { return part == "" || part == "." })
	if strings.HasPrefix(path, "/") || slices.Contains(parts, "..") {
		return 0, "", errors.New("the name leads out of the tree")
	}
	if r.makeRoot(mtime); len(parts) == 0 {
		return 0, "", nil
	}
	for _, part := range parts[:len(parts)-1] {
		next, found := r.nodes[dir].children[part]
		if !found {
			next = r.impliedDir(mtime)
			r.nodes[dir].children[part] = next
		} else if r.nodes[next].children == nil {
			return 0, "", fmt.Errorf("it lies below %q, which is not a directory", part)
		}
		dir = next
	}
	return dir, parts[len(parts)-1], nil
}

// add lets an entry replace an earlier one of its name. A directory keeps its content.
func (r *reader) add(h *tar.Header) error {
	if h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == typeLabel {
		return nil
	}
	dir, name, err := r.place(h.Name, h.ModTime.Unix())
	if err != nil {
		return err
	}
	id, exists := r.nodes[dir].children[name]
	wasDir := name == "" || exists && r.nodes[id].children != nil
	if wasDir && types[h.Typeflag] != snapshot.TypeDir {
		return errors.New("it is a directory too")
	}
	if h.Typeflag == tar.TypeLink {
		targetDir, target, err := r.place(h.Linkname, 0)
		if id, exists = r.nodes[targetDir].children[target]; err != nil || !exists || r.nodes[id].children != nil {
			return fmt.Errorf("it is a hard link to %.200q, which is no earlier file of the archive", h.Linkname)
		}
		r.nodes[dir].children[name] = id
		return nil
	}
	n, err := r.describe(h)
	if wasDir {
		n.children = r.nodes[id].children
		r.nodes[id] = n
	} else {
		id = r.put(n)
		r.nodes[dir].children[name] = id
	}
	return err
}

func (r *reader) describe(h *tar.Header) (n node, err error) {
	kind, known := types[h.Typeflag]
	if !known {
		return n, fmt.Errorf("its type %q is unknown", h.Typeflag)
	}
	if uint64(h.Uid) > math.MaxUint32 || uint64(h.Gid) > math.MaxUint32 || uint64(h.Devmajor) >= 1<<12 || uint64(h.Devminor) >= 1<<20 {
		return n, errors.New("its owner, group or device number is out of range")
	}
	n.Attr = snapshot.Attr{Mode: kind | snapshot.Mode(h.Mode).Perm(), UID: uint32(h.Uid), GID: uint32(h.Gid), Mtime: h.ModTime.Unix()}
	switch kind {
	case snapshot.TypeDir:
		n.children = map[string]snapshot.Node{}
	case snapshot.TypeSymlink:
		n.Mode, n.target, n.Size = kind|0o777, h.Linkname, int64(len(h.Linkname))
	case snapshot.TypeRegular:
		n.Size = h.Size
		err = r.readContent(&n, h)
	default:
		n.Rdev = uint32(unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor)))
	}
	return n, cmp.Or(err, n.setXattrs(h.PAXRecords))
}

// readContent takes a file's data from the archive itself, and has the library start afresh after it.
func (r *reader) readContent(n *node, h *tar.Header) error {
	parts, err := dataMap(h, r.headers.last)
	if n.Size == 0 || err != nil {
		return err
	}
	at, stored := r.spooled, int64(0)
	if r.file != nil {
		at, _ = r.file.Seek(0, io.SeekCurrent)
	}
	for part := range slices.Chunk(parts, 2) {
		n.extents, stored = append(n.extents, extent{part[0], part[0] + part[1], at + stored}), stored+part[1]
	}
	n.Sparse, r.archive = n.Size-stored, tar.NewReader(&r.headers)
	padding := -stored & (blockSize - 1)
	if r.file != nil {
		if stored > r.file.Size()-at-padding {
			return io.ErrUnexpectedEOF
		}
		_, err := r.file.Seek(stored+padding, io.SeekCurrent)
		return err
	}
	if r.spool == nil {
		if r.spool, err = os.CreateTemp("", "deltafs-tar-"); err != nil {
			return err
		}
		_ = os.Remove(r.spool.Name())
	}
	r.data, r.spooled = r.spool, r.spooled+stored
	for ; stored > 0 && err == nil; stored -= bufferSize {
		data := r.buffer[:min(bufferSize, stored)]
		if _, err = io.ReadFull(r.headers.Reader, data); err == nil {
			_, err = r.spool.Write(data)
		}
		err = cmp.Or(r.ctx.Err(), err)
	}
	if err == nil {
		_, err = io.ReadFull(r.headers.Reader, r.buffer[:padding])
	}
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
