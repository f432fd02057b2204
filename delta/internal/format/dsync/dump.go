package dsync

import (
	"bufio"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

// totals are the figures that end a dump.
type totals struct {
	dirText, fileText, linkText, storedLinkText int
	dirs, files, links                          int
	bytes                                       float64
}

// dump prints a list as "dsync-flist dump" does, with the records that it cannot
// print too, and with names made safe for a terminal.
func dump(out io.Writer, r *reader) error {
	w := bufio.NewWriter(out)
	defer w.Flush()
	fmt.Fprintf(w, "H Sig=%x Maj=0 Min=%d Epoch=%d Count=%d\n", headerSignature, r.minor, r.epoch, len(r.flags))
	var sum totals
	err := r.each(func(rec *record) error {
		sum.add(rec, r.storedLink)
		_, err := fmt.Fprintln(w, r.describe(rec))
		return err
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "String Sizes: Dirs=%d Files=%d Links=%d (%d) Total=%d\n",
		sum.dirText, sum.fileText, sum.linkText, sum.storedLinkText, sum.dirText+sum.fileText+sum.linkText)
	fmt.Fprintf(w, "Entries: Dirs=%d Files=%d Links=%d Total=%d\n", sum.dirs, sum.files, sum.links, sum.dirs+sum.files+sum.links)
	fmt.Fprintf(w, "Totals %sb.\n", scaled(sum.bytes))
	return w.Flush()
}

func (t *totals) add(rec *record, storedLink int) {
	switch {
	case rec.tag.isDir():
		t.dirText += len(rec.name)
		if rec.tag == tagDirEntry {
			t.dirs++
		}
	case rec.tag.isFile():
		t.files++
		t.fileText += len(rec.name)
		t.bytes += float64(rec.size)
	case rec.tag == tagSymlink:
		t.links++
		t.fileText += len(rec.name)
		t.linkText += len(rec.target)
		t.storedLinkText += storedLink
	}
}

// scaled writes a size in at most four digits and a decimal prefix.
func scaled(size float64) string {
	prefixes := []string{"", "k", "M", "G", "T", "P", "E"}
	for size >= 10_000 && len(prefixes) > 1 {
		if size, prefixes = size/1000, prefixes[1:]; size < 100 {
			return fmt.Sprintf("%.1f%s", size, prefixes[0])
		}
	}
	return fmt.Sprintf("%.0f%s", size, prefixes[0])
}

var labels = [tagCount]string{
	tagDirMarker: "DM", tagDirStart: "DS", tagDirEnd: "DE", tagFile: "F", tagSymlink: "L", tagDevice: "S",
	tagDirEntry: "D", tagFilter: "FL", tagUserMap: "UM", tagGroupMap: "GM", tagHardLink: "F", tagTrailer: "T",
	tagChecksums: "RC", tagAggregate: "AF", tagChecksumsEnd: "RSE",
}

func (h *header) describe(rec *record) string {
	line := []byte(labels[rec.tag])
	switch rec.tag {
	case tagDirEnd, tagChecksumsEnd:
		return string(line)
	case tagTrailer:
		return fmt.Sprintf("%s Sig=%x", line, trailerSignature)
	case tagChecksums:
		return fmt.Sprintf("%s BlockSize=%d FileSize=%d", line, rec.blocks.BlockSize, rec.blocks.Length)
	case tagFilter:
		line = append(line, map[bool]string{false: " Include", true: " Exclude"}[rec.exclude]...)
	case tagUserMap, tagGroupMap:
		if line = fmt.Appendf(line, " Id=%d", rec.id); h.has(rec.tag, hasRealID) {
			line = fmt.Appendf(line, " Real=%d", rec.realID)
		}
	case tagAggregate:
	default:
		line = h.describeEntry(line, rec)
	}
	line = fmt.Appendf(line, " N='%s'", textfile.Printable(rec.name))
	if rec.tag == tagSymlink {
		line = fmt.Appendf(line, " T='%s'", textfile.Printable(rec.target))
	}
	return string(line)
}

func (h *header) describeEntry(line []byte, rec *record) []byte {
	line = fmt.Appendf(line, " Mod=%d", rec.mtime)
	if h.hasPerm(rec.tag) && rec.tag != tagDevice {
		line = fmt.Appendf(line, " Perm=%o", rec.mode)
	}
	if h.has(rec.tag, hasOwner) {
		line = fmt.Appendf(line, " U=%d G=%d", rec.user, rec.group)
	}
	if h.has(rec.tag, hasMD5) {
		line = fmt.Appendf(line, " MD5=%x", rec.md5)
	}
	if rec.tag == tagHardLink {
		line = fmt.Appendf(line, " Ser=%d", rec.serial)
	}
	if rec.tag.isFile() {
		line = fmt.Appendf(line, " Sz=%d", rec.size)
	}
	return line
}
