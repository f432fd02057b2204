package iso9660

import (
	"errors"
	"fmt"
	"io/fs"

	diskfs "github.com/diskfs/go-diskfs/filesystem/iso9660"

	"github.com/deltafs/deltafs/snapshot"
)

// inode is what is known of a node once its parent has been listed.
type inode struct {
	snapshot.Attr
	name    string // The first that it was seen under.
	extents []Extent
	target  string
	refusal string
	entries []snapshot.Entry // Of a directory; nil until it is listed.
}

func (v *volume) inodes(records []*record) ([]*inode, error) {
	entries, err := v.describe(records)
	if err != nil {
		return nil, err
	}
	inodes := make([]*inode, len(records))
	for i, entry := range entries {
		info, err := entry.Info()
		if err == nil {
			inodes[i], err = v.inode(records[i], info)
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", records[i].name, err)
		}
	}
	return inodes, nil
}

// inode combines what go-diskfs says of a record with the corrections.
func (v *volume) inode(r *record, info fs.FileInfo) (*inode, error) {
	stat, _ := info.Sys().(*diskfs.StatT)
	if r.attributesLength > 0 && stat.NLink == 0 && info.Mode().Perm() == 0o755 {
		return nil, errors.New("its Rock Ridge attributes are in a place that is not supported")
	}
	if r.mtime.IsZero() {
		r.mtime = info.ModTime()
	}
	in := &inode{name: r.name, Attr: snapshot.Attr{
		Mode: unixMode(info.Mode()), Nlink: max(stat.NLink, 1), UID: stat.UID, GID: stat.GID, Mtime: r.mtime.Unix(),
	}}
	switch in.Mode.Type() {
	case snapshot.TypeSymlink:
		in.target, in.Size = r.target, int64(len(r.target))
	case snapshot.TypeBlock, snapshot.TypeChar:
		in.Rdev = r.rdev
	case snapshot.TypeRegular, snapshot.TypeDir:
		in.extents, in.refusal = r.extents, r.refusal
	}
	for _, extent := range in.extents {
		if extent.Offset+extent.Length > v.size {
			return nil, damaged("the content lies beyond its end")
		}
		in.Size += extent.Length
	}
	in.Size = max(in.Size, r.realSize)
	if isDir := in.Mode.Type() == snapshot.TypeDir; isDir != info.IsDir() || isDir && len(in.extents) != 1 {
		return nil, damaged("the record is neither a file's nor a directory's")
	}
	return in, nil
}

var unixTypes = map[fs.FileMode]snapshot.Mode{
	0:                                 snapshot.TypeRegular,
	fs.ModeDir:                        snapshot.TypeDir,
	fs.ModeSymlink:                    snapshot.TypeSymlink,
	fs.ModeDevice:                     snapshot.TypeBlock,
	fs.ModeDevice | fs.ModeCharDevice: snapshot.TypeChar,
	fs.ModeNamedPipe:                  snapshot.TypeFIFO,
	fs.ModeSocket:                     snapshot.TypeSocket,
}

func unixMode(mode fs.FileMode) snapshot.Mode {
	unix := unixTypes[mode.Type()] | snapshot.Mode(mode.Perm())
	for i, bit := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if mode&bit != 0 {
			unix |= 0o1000 << i
		}
	}
	return unix
}
