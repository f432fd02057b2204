// Package cachecontrol has the Cache-Control headers of a mirror's files, for
// whatever serves or uploads them.
package cachecontrol

import (
	"path"
	"strings"
)

// The header's values.
const (
	// Forever is for a name that never stands for other bytes.
	Forever = "public, max-age=31536000, immutable"
	// Revalidate lets a cache keep a file, but has it ask whether that is current.
	Revalidate = "public, no-cache"
)

// IsHashNamed reports whether name is that of a deltapack object, NAME.deltapack/HASH.KIND.
func IsHashNamed(name string) bool {
	const hashLength = 32
	hash, _, _ := strings.Cut(path.Base(name), ".")
	return path.Ext(path.Dir(name)) == ".deltapack" && len(hash) == hashLength && strings.Trim(hash, "0123456789abcdef") == ""
}
