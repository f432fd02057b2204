// Package native calls the system's C libraries without cgo, loading each on first use.
//
// A package declares a [Library] and its functions as variables, and calls
// [Library.Load] before any of them. Loading fails under the build tag "static"
// and when DELTAFS_NO_NATIVE is set, so every caller needs a way to go on without.
package native

import (
	"errors"
	"fmt"
	"os"
	"sync"
)

// DisableVariable names the environment variable that turns all libraries off.
const DisableVariable = "DELTAFS_NO_NATIVE"

// ErrUnavailable marks a library that is absent, too old or turned off.
var ErrUnavailable = errors.New("the system library is not available")

// Library is a shared object and the functions wanted from it.
type Library struct {
	soname string
	funcs  []*Func
	load   func() error
}

// Func is a C function whose arguments and result are integers or pointers.
type Func struct {
	name    string
	address uintptr
}

// NewLibrary declares a library by its soname, such as "libz.so.1".
func NewLibrary(soname string) *Library {
	l := &Library{soname: soname}
	l.load = sync.OnceValue(func() error {
		if err := l.open(); err != nil {
			return fmt.Errorf("%s: %w (%w)", soname, ErrUnavailable, err)
		}
		return nil
	})
	return l
}

// Func declares a function. Call it only while the package initialises.
func (l *Library) Func(name string) *Func {
	f := &Func{name: name}
	l.funcs = append(l.funcs, f)
	return f
}

// Load makes the declared functions callable, or returns an error matching
// [ErrUnavailable]. It is cheap after the first call and safe for concurrent use.
func (l *Library) Load() error {
	if value := os.Getenv(DisableVariable); value != "" && value != "0" {
		return fmt.Errorf("%s: %w (%s is set)", l.soname, ErrUnavailable, DisableVariable)
	}
	return l.load()
}
