// Package sumline reads the lines of sha256sum and sha512sum, and those of their BSD
// and OpenSSL counterparts.
package sumline

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"regexp"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/internal/base/rawpath"
)

var (
	plain     = regexp.MustCompile(`^\\?([[:xdigit:]]+)[ \t]+\*?(.+)$`)
	tagged    = regexp.MustCompile(`^\\?(?i:SHA(?:2?-)?)(256|512) ?\((.+)\) ?= ?([[:xdigit:]]+)$`)
	unescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")
)

// Parse returns the name and the SHA-256 or SHA-512 on a line without surrounding
// space. For any other line the sum is nil.
func Parse(line string) (name string, sum []byte) {
	var digits string
	if m := plain.FindStringSubmatch(line); m != nil {
		digits, name = m[1], m[2]
	} else if m := tagged.FindStringSubmatch(line); m != nil && m[1] == strconv.Itoa(4*len(m[3])) {
		name, digits = m[2], m[3]
	}
	sum, err := hex.DecodeString(digits)
	if err != nil || len(sum) != sha256.Size && len(sum) != sha512.Size {
		return "", nil
	}
	if line[0] == '\\' {
		name = unescaper.Replace(name)
	}
	return strings.TrimPrefix(name, "./"), sum
}

// IsInside reports whether a listed name can be that of a file below the list's directory.
func IsInside(name string) bool {
	return rawpath.Valid(name) && name != "." && !strings.ContainsRune(name, 0)
}
