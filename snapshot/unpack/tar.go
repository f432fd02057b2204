package unpack

import (
	"archive/tar"
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

var tarTypes = map[snapshot.Mode]byte{
	snapshot.TypeRegular: tar.TypeReg, snapshot.TypeDir: tar.TypeDir, snapshot.TypeSymlink: tar.TypeSymlink,
	snapshot.TypeBlock: tar.TypeBlock, snapshot.TypeChar: tar.TypeChar, snapshot.TypeFIFO: tar.TypeFifo,
}

// aclRecords are where GNU tar and libarchive keep the lists.
var aclRecords = map[string]string{acl.AccessName: "SCHILY.acl.access", acl.DefaultName: "SCHILY.acl.default"}

// Tar writes a tree as a POSIX archive. The same tree gives the same bytes. Holes are
// stored as zeros. Warn hears of what tar cannot hold.
func Tar(ctx context.Context, tree snapshot.Snapshot, out io.Writer, warn func(message string)) error {
	buffered := bufio.NewWriterSize(out, bufferSize)
	w := tarWriter{Writer: tar.NewWriter(buffered), source: &source{Snapshot: tree}, seen: hardLinks{}}
	if err := w.walk(ctx, func(e *entry) error { return e.failure(w.add(ctx, e)) }); err != nil {
		return err
	}
	w.lost.report(warn)
	return cmp.Or(w.Close(), buffered.Flush())
}

type tarWriter struct {
	*tar.Writer
	*source
	seen hardLinks
}

func (w *tarWriter) add(ctx context.Context, e *entry) (err error) {
	kind, known := tarTypes[e.Mode.Type()]
	if !known {
		w.lost.add("tar cannot hold sockets, so they are left out", e)
		return nil
	}
	header := &tar.Header{
		Typeflag: kind, Name: "./" + e.path, Uid: int(e.UID), Gid: int(e.GID), ModTime: time.Unix(e.Mtime, 0),
		// Most readers ignore an access control list. One that does not sets the mode from it.
		Mode: int64(snapshot.PlainMode(e.Attr, e.xattrs).Perm()), PAXRecords: w.records(e), Format: tar.FormatPAX,
	}
	switch first := w.seen.earlier(e); {
	case first != "":
		header.Typeflag, header.Linkname = tar.TypeLink, "./"+first
	case e.path == ".":
		header.Name = "./"
	case kind == tar.TypeDir:
		header.Name += "/"
	case kind == tar.TypeReg:
		header.Size = e.Size
	case kind == tar.TypeSymlink:
		if header.Linkname, err = w.Readlink(e.node); err != nil {
			return err
		}
	default:
		header.Devmajor, header.Devminor = int64(unix.Major(uint64(e.Rdev))), int64(unix.Minor(uint64(e.Rdev)))
	}
	if err := w.WriteHeader(header); err != nil {
		return err
	}
	return w.read(ctx, e, 0, header.Size, func(_ int64, data []byte) error {
		_, err := w.Write(data)
		return err
	})
}

func (w *tarWriter) records(e *entry) map[string]string {
	records := map[string]string{}
	for _, xattr := range e.xattrs {
		if key, isList := aclRecords[xattr.Name]; isList {
			if list, err := acl.Parse(xattr.Value); err == nil {
				records[key] = listText(list)
			}
		} else if strings.Contains(xattr.Name, "=") {
			w.lost.add("tar cannot hold an extended attribute with = in its name", e)
		} else {
			records["SCHILY.xattr."+xattr.Name] = string(xattr.Value)
		}
	}
	return records
}

var tagNames = map[acl.Tag]string{acl.Owner: "user", acl.User: "user", acl.OwningGroup: "group", acl.Group: "group", acl.Mask: "mask", acl.Other: "other"}

// listText returns a list as setfacl reads it.
func listText(list acl.List) string {
	var entries []string
	for _, e := range list {
		id := ""
		if e.Tag == acl.User || e.Tag == acl.Group {
			id = fmt.Sprint(e.ID)
		}
		entries = append(entries, fmt.Sprintf("%s:%s:%c%c%c", tagNames[e.Tag], id, "-r"[e.Perm>>2&1], "-w"[e.Perm>>1&1], "-x"[e.Perm&1]))
	}
	return strings.Join(entries, ",")
}
