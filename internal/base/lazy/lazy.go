// Package lazy puts off the making of package-level values. A mount waits for its keeper
// and its server to start, and each of them pays for all that is made eagerly.
package lazy

import (
	"regexp"
	"sync"
)

// Regexp is [regexp.MustCompile], put off until the result is first called.
func Regexp(expr string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(expr) })
}
