package iso9660

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// nameOf returns a record's Rock Ridge name if that is usable, or else its identifier.
// What a name cannot hold becomes an underscore, so no file is lost for its name.
func (v *volume) nameOf(r *record) string {
	if name := string(r.rockRidge.name); isFileName(name) && len(name) <= maxNameLength && !r.rockRidge.nameContinues {
		return name
	}
	name := strings.TrimRight(v.decode(r.identifier), "\x00")
	if !r.isDir() {
		name = withoutVersion(name)
	}
	if name = forbiddenInNames.Replace(name); !isFileName(name) {
		return "_" + name
	}
	return cut(name, maxNameLength) // Joliet's names grow in UTF-8.
}

// cut shortens a name to at most limit bytes, and keeps its characters whole.
func cut(name string, limit int) string {
	if len(name) <= limit {
		return name
	}
	for utf8.ValidString(name) && !utf8.RuneStart(name[limit]) {
		limit--
	}
	return name[:limit]
}

var forbiddenInNames = strings.NewReplacer("/", "_", "\x00", "_")

func isFileName(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}

func (v *volume) decode(identifier []byte) string {
	if !v.joliet {
		return string(identifier)
	}
	units := make([]uint16, len(identifier)/2)
	for i := range units {
		units[i] = binary.BigEndian.Uint16(identifier[2*i:])
	}
	return string(utf16.Decode(units))
}

// withoutVersion drops the usual version, and a dot before it, which stands for no
// extension: "README.;1" is README.
func withoutVersion(name string) string {
	if name, versioned := strings.CutSuffix(name, ";1"); versioned {
		return strings.TrimSuffix(name, ".")
	}
	return name
}

// sortByName orders a directory. Where records share a name the first keeps it, as
// in the kernel, and the others become NAME;2, NAME;3 and so on.
func sortByName(inodes []*inode) {
	taken := make(map[string]bool, len(inodes))
	var repeated []*inode
	for _, in := range inodes {
		if taken[in.name] {
			repeated = append(repeated, in)
		}
		taken[in.name] = true
	}
	lastVersion := map[string]int{}
	for _, in := range repeated {
		stem := cut(in.name, maxNameLength-len(";9999999"))
		for taken[in.name] {
			lastVersion[stem] = max(lastVersion[stem], 1) + 1
			in.name = stem + fmt.Sprint(";", lastVersion[stem])
		}
		taken[in.name] = true
	}
	slices.SortFunc(inodes, func(a, b *inode) int { return strings.Compare(a.name, b.name) })
}
