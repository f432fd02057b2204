package sumfile

import "path"

// VersionSuffix follows the name of an image that is replaced in place, in that of
// the file with its version.
const VersionSuffix = ".version"

// ReplacesInPlace reports whether name is an image that each publication replaces.
// A dash in its name then starts no version.
func (x *Index) ReplacesInPlace(name string) bool {
	_, versioned := x.Sums[name+VersionSuffix]
	return versioned && (path.Ext(name) == ".sqfs" || path.Ext(name) == ".iso")
}
