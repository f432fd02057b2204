package engine

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// release is a version of Linux, as uname gives it.
type release string

// runningRelease prefers the version of Debian's package, since its uname hides the third number.
func runningRelease() release {
	var name unix.Utsname
	_ = unix.Uname(&name)
	_, packaged, _ := strings.Cut(unix.ByteSliceToString(name.Version[:]), " Debian ")
	own := release(unix.ByteSliceToString(name.Release[:]))
	ownSeries, _ := own.numbers()
	if s, _ := release(packaged).numbers(); packaged != "" && s == ownSeries {
		return release(strings.Fields(packaged)[0])
	}
	return own
}

// series is the first two numbers of a release.
type series struct{ major, minor int }

func (r release) numbers() (s series, patch int) {
	_, _ = fmt.Sscanf(string(r), "%d.%d.%d", &s.major, &s.minor, &patch)
	return s, patch
}

func (r release) before(major, minor int) bool {
	s, _ := r.numbers()
	return s.major < major || s.major == major && s.minor < minor
}

func (r release) check() error {
	if r.before(5, 4) {
		return fmt.Errorf("this is Linux %s, and switching safely needs Linux 5.4 or later", r)
	}
	return nil
}

// dropsReliably is the guess that holds until a probe has told.
func (r release) dropsReliably() bool { return r.before(6, 19) }

// clearsStoredPages reports whether r has the fix for CVE-2024-44947. Without it, a page
// that is stored unasked shows old kernel memory past the file's end. No probe can tell.
func (r release) clearsStoredPages() bool {
	s, patch := r.numbers()
	fixedIn, fixed := map[series]int{{5, 4}: 283, {5, 10}: 225, {5, 15}: 166, {6, 1}: 107, {6, 6}: 48, {6, 10}: 7}[s]
	return !r.before(6, 11) || fixed && patch >= fixedIn
}
