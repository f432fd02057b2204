package iso9660

import (
	"bytes"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

const (
	maxNameLength   = 255
	maxTargetLength = 4095

	// flagContinues marks a name, a target or a component that goes on in the next one.
	flagContinues = 0x01
)

var errSparse = errors.New("sparse Rock Ridge files are not supported")

// rockRidge is what the system use entries of one record say.
type rockRidge struct {
	// present says that some entry belongs to Rock Ridge, and not to another extension.
	present bool
	// continued counts the bytes of the continuation areas.
	continued int64

	name          []byte
	nameContinues bool

	hasAttributes   bool
	mode            snapshot.Mode
	links, uid, gid uint32
	serial          uint32 // Zero before Rock Ridge 1.12.
	rdev            uint32
	mtime           int64 // Zero if not stated.

	link   linkTarget
	zisofs *zisofs
	sparse bool
	// attributes joins the AL entries of the AAIP extension.
	attributes []byte

	// A directory that is too deep for ISO 9660 is stored elsewhere, marked as moved.
	// A record in its true place has the block that it was moved to.
	moved   bool
	movedTo uint32
}

// minimumBody lists the entries of Rock Ridge and of zisofs. A shorter one is ignored.
var minimumBody = map[string]int{"RR": 1, "PX": 32, "PN": 16, "NM": 1, "SL": 1, "TF": 1, "CL": 8, "RE": 0, "SF": 0, "ZF": 12, "Z2": 12}

func (rr *rockRidge) apply(tag string, version byte, body []byte) {
	if tag == "AL" && len(body) > 0 {
		rr.attributes = append(rr.attributes, body[1:]...)
	}
	if minimum, known := minimumBody[tag]; !known || len(body) < minimum {
		return
	}
	rr.present = true
	switch tag {
	case "PX":
		rr.setAttributes(body)
	case "PN":
		high, low := le.Uint32(body), le.Uint32(body[8:])
		if rr.rdev = low; high != 0 {
			rr.rdev = uint32(unix.Mkdev(high, low))
		}
	case "NM":
		if len(rr.name) <= maxNameLength {
			rr.name = append(rr.name, body[1:]...)
		}
		rr.nameContinues = body[0]&flagContinues != 0
	case "SL":
		rr.link.extend(body[0], body[1:])
	case "TF":
		rr.setTime(body[0], body[1:])
	case "CL":
		rr.movedTo = le.Uint32(body)
	case "RE":
		rr.moved = true
	case "SF":
		rr.sparse = true
	case "ZF", "Z2":
		rr.zisofs = parseZisofs(version, body)
	}
}

func (rr *rockRidge) setAttributes(body []byte) {
	rr.hasAttributes, rr.mode = true, snapshot.Mode(le.Uint32(body))
	rr.links, rr.uid, rr.gid = le.Uint32(body[8:]), le.Uint32(body[16:]), le.Uint32(body[24:])
	if len(body) >= 40 {
		rr.serial = le.Uint32(body[32:])
	}
}

func (rr *rockRidge) setTime(flags byte, stamps []byte) {
	const created, modified, longForm = 0x01, 0x02, 0x80
	size, parse := shortTimeSize, shortTime
	if flags&longForm != 0 {
		size, parse = longTimeSize, longTime
	}
	if at := int(flags&created) * size; flags&modified != 0 && len(stamps) >= at+size {
		rr.mtime = parse(stamps[at:])
	}
}

// linkTarget joins the components of a record's SL entries.
type linkTarget struct {
	present    bool
	path       []byte
	needsSlash bool // Before the next component.
	continues  bool // In another entry.
	flaw       error
}

func (l *linkTarget) extend(entryFlags byte, components []byte) {
	const current, parent, root, volumeRoot = 0x02, 0x04, 0x08, 0x10
	l.present, l.continues = true, entryFlags&flagContinues != 0
	for len(components) >= 2 && len(l.path) <= maxTargetLength {
		flags, end := components[0], 2+int(components[1])
		if end > len(components) {
			l.flaw = damaged("the link's target overruns its record")
			return
		}
		if l.needsSlash {
			l.path = append(l.path, '/')
		}
		l.needsSlash = flags&(flagContinues|root|volumeRoot) == 0
		switch {
		case flags&(root|volumeRoot) != 0:
			l.path = append(l.path, '/')
		case flags&parent != 0:
			l.path = append(l.path, ".."...)
		case flags&current != 0:
			l.path = append(l.path, '.')
		default:
			l.path = append(l.path, components[2:end]...)
		}
		components = components[end:]
	}
}

// result returns the target, or why there is none.
func (l *linkTarget) result() (string, error) {
	switch {
	case l.flaw != nil:
		return "", l.flaw
	case len(l.path) > maxTargetLength:
		return "", damaged("the link's target is longer than the limit of %d bytes", maxTargetLength)
	case len(l.path) == 0 || l.continues || bytes.IndexByte(l.path, 0) >= 0:
		return "", damaged("the link's target is missing or garbled")
	}
	return string(l.path), nil
}
