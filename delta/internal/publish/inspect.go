package publish

import (
	"archive/zip"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zlib"
	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

const (
	inspectedCache = "inspected"
	searchWindow   = 1 << 20
	// Larger compressed files are not unpacked, since a tree of them would take long.
	maxPackedKey = 64 << 10
	minKeySize   = 32
)

// finding is what stat does not tell of a node. Most nodes have none.
type finding struct {
	// denied has the bits of the mode that an access control list takes from somebody.
	denied snapshot.Mode
	// hasXattrs counts only attributes that belong to the file, and not to this machine.
	hasXattrs, hasKey bool
}

// inspector reads the extended attributes of a tree, and searches its files for the signing
// keys. A local cache of marks, one for each stamp, spares it the files that have not changed.
type inspector struct {
	*Job
	plan Plan
	// finder is nil with no key.
	finder func() (*pgp.SecretFinder, error)
	// salt makes a mark count only for the keys that were sought.
	salt []byte
	// mayHaveXattrs is set once a node has any, or is not asked.
	mayHaveXattrs atomic.Bool

	mu       sync.Mutex
	findings map[snapshot.Node]finding
	marks    []uint64
}

// remarkable is set in the mark of a node that holds no key, but has another finding.
const remarkable = 1

// task is a node to inspect. Its mark is 0 if it cannot be cached.
type task struct {
	node   snapshot.Node
	mark   uint64
	search bool
}

// inspect returns what it has found even with an error.
func (j *Job) inspect(ctx context.Context, plan Plan) (map[snapshot.Node]finding, error) {
	in := &inspector{Job: j, plan: plan, findings: map[snapshot.Node]finding{}}
	if j.Signer != nil {
		in.finder = sync.OnceValues(j.Signer.SecretFinder)
		salt := sha256.Sum256(slices.Concat(j.Signer.Fingerprints()...))
		in.salt = salt[:14] // With a stamp, that fills one block of the hash.
	}
	cached := j.OpenCache(inspectedCache)
	old := make([]uint64, cached.Size()/8)
	_ = binary.Read(cached, binary.LittleEndian, old)
	in.marks = make([]uint64, 0, len(old))
	if err := in.runAll(ctx, old); err != nil {
		return in.findings, err
	}
	j.source.view.noXattrs = !in.mayHaveXattrs.Load()
	if slices.Sort(in.marks); !slices.Equal(in.marks, old) {
		out, commit := j.CreateCache(inspectedCache)
		_ = binary.Write(out, binary.LittleEndian, in.marks)
		commit()
	}
	return in.findings, nil
}

func (in *inspector) markOf(stamp dirtree.Stamp) uint64 {
	text := append(make([]byte, 0, sha256.BlockSize), in.salt...)
	for _, number := range []uint64{stamp.Device, stamp.Inode, uint64(stamp.Size), uint64(stamp.Mtime), uint64(stamp.Ctime)} {
		text = binary.LittleEndian.AppendUint64(text, number)
	}
	sum := sha256.Sum256(text)
	return binary.LittleEndian.Uint64(sum[:]) &^ remarkable
}

// list gives queue the nodes that the old marks do not settle. It flushes the filesystems
// whose files are to be read and remembered, here or by the format.
func (in *inspector) list(ctx context.Context, old []uint64, queue func(task)) error {
	linked, flushed := map[snapshot.Node]bool{}, map[uint64]bool{}
	return snapshot.Walk(in.Tree(), in.Tree().Root(), func(_ string, node snapshot.Node, attr snapshot.Attr) error {
		isFile := attr.Mode.Type() == snapshot.TypeRegular
		if isFile && attr.Nlink > 1 {
			if linked[node] {
				return nil
			}
			linked[node] = true
		}
		t := task{node: node, search: isFile && in.finder != nil && attr.Size >= minKeySize}
		if stamp, lasting := in.Stamp(node); lasting {
			t.mark = in.markOf(stamp)
			switch i, plain := slices.BinarySearch(old, t.mark); {
			case plain:
				in.mayHaveXattrs.Store(true)
				in.note(t, finding{})
				return nil
			case i < len(old) && old[i] == t.mark|remarkable:
				t.search = false
			case isFile && !flushed[stamp.Device]:
				flushed[stamp.Device] = true
				if err := in.source.dir.Flush(node); err != nil {
					return err
				}
			}
		}
		queue(t)
		return ctx.Err()
	})
}

// runAll gives each worker runs of neighbours, which in an image share their blocks.
func (in *inspector) runAll(ctx context.Context, old []uint64) error {
	const runLength = 256
	windows := sync.Pool{New: func() any { return new([searchWindow]byte) }}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	var tasks []task
	start := func() {
		run := tasks
		tasks = make([]task, 0, runLength)
		group.Go(func() (err error) {
			window := windows.Get().(*[searchWindow]byte)
			defer windows.Put(window)
			for i := 0; err == nil && i < len(run); i++ {
				err = cmp.Or(in.run(ctx, run[i], window[:]), ctx.Err())
			}
			return err
		})
	}
	err := in.list(ctx, old, func(t task) {
		if tasks = append(tasks, t); len(tasks) == runLength {
			start()
		}
	})
	start()
	return cmp.Or(group.Wait(), err)
}

func (in *inspector) run(ctx context.Context, t task, window []byte) error {
	attr, errAttr := in.Tree().Stat(t.node)
	xattrs, err := in.Tree().Xattrs(t.node)
	if err = cmp.Or(errAttr, err); err != nil {
		return err
	}
	if len(xattrs) > 0 {
		in.mayHaveXattrs.Store(true)
	}
	found := finding{denied: attr.Mode &^ snapshot.PlainMode(attr, xattrs), hasXattrs: slices.ContainsFunc(xattrs, belongsToFile)}
	if t.search {
		if found.hasKey, err = in.search(ctx, t.node, attr.Size, window); err != nil {
			return err
		}
	}
	in.note(t, found)
	return nil
}

func (in *inspector) note(t task, found finding) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if found != (finding{}) {
		in.findings[t.node] = found
		t.mark |= remarkable
	}
	if t.mark > remarkable && !found.hasKey {
		in.marks = append(in.marks, t.mark)
	}
}

func belongsToFile(xattr snapshot.Xattr) bool {
	namespace, _, _ := strings.Cut(xattr.Name, ".")
	return (namespace == "user" || namespace == "trusted" || namespace == "security") && xattr.Name != "security.selinux"
}

// search reports whether a file would bring a signing key to the mirror.
func (in *inspector) search(ctx context.Context, file snapshot.Node, size int64, window []byte) (found bool, err error) {
	spans := []byterange.Range{{Length: size}}
	if in.plan.Lacks != nil {
		spans, err = in.plan.Lacks(file, size)
	}
	if len(spans) > 0 && size <= maxPackedKey {
		spans = []byterange.Range{{Length: size}}
	}
	for i := 0; i < len(spans) && !found && err == nil; i++ {
		found, err = in.searchSpan(ctx, file, max(spans[i].Offset-pgp.SecretOverlap, 0), min(spans[i].End()+pgp.SecretOverlap, size), window)
	}
	return found, err
}

func (in *inspector) searchSpan(ctx context.Context, file snapshot.Node, start, end int64, window []byte) (bool, error) {
	finder, err := in.finder()
	if err != nil {
		return false, err
	}
	for off := start; off < end; off += searchWindow - pgp.SecretOverlap {
		if end > searchWindow {
			if off, _, err = in.source.view.NextData(file, off); errors.Is(err, io.EOF) || off >= end {
				break
			} else if err != nil {
				return false, err
			}
		}
		data := window[:min(searchWindow, end-off)]
		if n, err := in.Tree().ReadAt(file, data, off); n < len(data) {
			return false, err
		}
		found := finder.In(data) || off == 0 && end <= maxPackedKey && finder.In(unpack(data))
		if found || off+searchWindow >= end || ctx.Err() != nil {
			return found, ctx.Err()
		}
	}
	return false, nil
}

// unpack returns the start of what a compressed file, a zip archive or one of git's loose objects holds.
func unpack(data []byte) []byte {
	var content io.ReadCloser
	var err error
	switch {
	case filecodec.Detect(data) != filecodec.Plain:
		content, err = filecodec.NewReader(bytes.NewReader(data), searchWindow)
	case bytes.HasPrefix(data, []byte("PK\x03\x04")):
		return unzip(data)
	case data[0] == 0x78 && binary.BigEndian.Uint16(data)%31 == 0:
		content, err = zlib.NewReader(bytes.NewReader(data))
	}
	if content == nil || err != nil {
		return nil
	}
	defer content.Close()
	plain, _ := io.ReadAll(io.LimitReader(content, searchWindow))
	return plain
}

func unzip(data []byte) []byte {
	var plain bytes.Buffer
	archive, _ := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	for i := 0; archive != nil && i < len(archive.File); i++ {
		if content, err := archive.File[i].Open(); err == nil {
			_, _ = io.CopyN(&plain, content, int64(searchWindow-plain.Len()))
			_ = content.Close()
		}
	}
	return plain.Bytes()
}
