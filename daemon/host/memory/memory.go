// Package memory shrinks a process that is about to be idle.
package memory

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"
)

// Shed frees the heap, and lets go of the pages of the binary that starting has touched.
// A daemon runs little of that code again. The pages stay in the page cache, so that one
// which is needed after all costs no disk access.
func Shed() {
	maps, _ := os.ReadFile("/proc/self/smaps")
	clean := cleanMappings(string(maps))
	debug.FreeOSMemory()
	for _, m := range clean {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, unix.MADV_DONTNEED)
	}
}

type mapping struct{ start, end uintptr }

// cleanMappings returns the private, read-only mappings of files that were never written
// to, unlike those that the loader relocates.
func cleanMappings(smaps string) (clean []mapping) {
	var last mapping
	var candidate bool
	for line := range strings.Lines(smaps) {
		fields := strings.Fields(line)
		if !strings.HasSuffix(fields[0], ":") {
			_, err := fmt.Sscanf(fields[0], "%x-%x", &last.start, &last.end)
			candidate = err == nil && len(fields) > 5 && strings.HasPrefix(fields[5], "/") && (fields[1] == "r--p" || fields[1] == "r-xp")
		} else if candidate && fields[0] == "Anonymous:" && fields[1] == "0" {
			clean = append(clean, last)
		}
	}
	return clean
}
