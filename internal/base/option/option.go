// Package option names settings in messages. A program that embeds deltafs reads
// the name of a Go field, and a user of the command reads that of its flag.
package option

import (
	"strings"
	"sync/atomic"
	"unicode"
)

// Name is a field of one of the public option types.
type Name string

// The settings that messages mention.
const (
	Cache       Name = "Cache"
	CacheSize   Name = "CacheSize"
	Compression Name = "Compression"
	Format      Name = "Format"
	Keep        Name = "Keep"
	KeyRefresh  Name = "KeyRefresh"
	Keyring     Name = "Keyring"
	Lazy        Name = "Lazy"
	Match       Name = "Match"
	MaxAge      Name = "MaxAge"
	NoVerify    Name = "NoVerify"
	Offset      Name = "Offset"
	Only        Name = "Only"
	Partition   Name = "Partition"
	Rebuild     Name = "Rebuild"
	Repository  Name = "Name"
	SignKey     Name = "SignKey"
	Skip        Name = "Skip"
	Slice       Name = "Slice"
	ValidFor    Name = "ValidFor"
	Version     Name = "Version"
)

// irregular has the flags that are not their field's name in lower case with dashes.
var irregular = map[Name]string{Only: "--do-only"}

var asFlags atomic.Bool

// SpellAsFlags makes every Name of this process print as a flag. The command calls it at its start.
func SpellAsFlags() { asFlags.Store(true) }

func (n Name) String() string {
	if asFlags.Load() {
		return n.flag()
	}
	return "option " + string(n)
}

func (n Name) flag() string {
	if flag, ok := irregular[n]; ok {
		return flag
	}
	var flag strings.Builder
	flag.WriteByte('-')
	for _, r := range n {
		if unicode.IsUpper(r) {
			flag.WriteByte('-')
		}
		flag.WriteRune(unicode.ToLower(r))
	}
	return flag.String()
}
