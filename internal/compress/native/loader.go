//go:build !static && (amd64 || arm64)

package native

import "github.com/ebitengine/purego"

func (l *Library) open() error {
	handle, err := purego.Dlopen(l.soname, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return err
	}
	for _, f := range l.funcs {
		if f.address, err = purego.Dlsym(handle, f.name); err != nil {
			return err
		}
	}
	return nil
}

// Call calls the function. Write a pointer as uintptr(unsafe.Pointer(p)) in the
// argument list itself, which keeps it alive and in place. Convert a C int result
// with int32.
//
//go:uintptrescapes
func (f *Func) Call(args ...uintptr) uintptr {
	result, _, _ := purego.SyscallN(f.address, args...)
	return result
}
