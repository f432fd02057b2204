// Package cachecontrol has the Cache-Control and Content-Type headers of a mirror's files, for
// whatever serves or uploads them.
package cachecontrol

import (
	"path"
	"strings"
)

// The values of Cache-Control. Neither says "public", which would let a shared cache give
// a private mirror's files to anybody (RFC 9111, section 3.5).
const (
	// Forever is for a name that never stands for other bytes.
	Forever = "max-age=31536000, immutable"
	// Revalidate lets a cache keep a file, but has it ask whether that is current.
	Revalidate = "no-cache"
)

// ContentType never has a browser run a file.
func ContentType(name string) string {
	if ext := path.Ext(name); ext == ".txt" || ext == ".asc" {
		return "text/plain; charset=utf-8"
	}
	return "application/octet-stream"
}

// IsHashNamed reports whether name is that of a deltapack object, NAME.deltapack/HASH.KIND.
func IsHashNamed(name string) bool {
	const hashLength = 32
	hash, _, _ := strings.Cut(path.Base(name), ".")
	return path.Ext(path.Dir(name)) == ".deltapack" && len(hash) == hashLength && strings.Trim(hash, "0123456789abcdef") == ""
}
