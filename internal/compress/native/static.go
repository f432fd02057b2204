//go:build static || !(amd64 || arm64)

package native

import "errors"

func (l *Library) open() error { return errors.New("this build loads no libraries") }

// Call is unreachable in this build, because no library loads.
func (f *Func) Call(...uintptr) uintptr { panic("native: " + f.name + " called without Load") }
