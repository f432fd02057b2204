package acl

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestListsThatSetfaclWrote(t *testing.T) {
	for _, c := range []struct {
		mode    os.FileMode
		entries string
		narrow  uint32
	}{
		{0o600, "u:1234:r", 0o600},
		{0o644, "u:1234:-", 0o600},
		{0o644, "u:1234:rw", 0o644},
		{0o755, "u:1234:x", 0o711},
		{0o644, "g:1234:-", 0o640},
		{0o640, "g:1234:rw", 0o640},
		{0o666, "g:1234:rw,m:r", 0o644},
		{0o604, "g:1234:r,u:7:r", 0o604},
	} {
		path := filepath.Join(t.TempDir(), "file")
		testenv.WriteFile(t, path, nil)
		testenv.Check(t, os.Chmod(path, c.mode))
		testenv.Run(t, "setfacl", "-m", c.entries, path)
		value := make([]byte, 256)
		size, err := unix.Getxattr(path, AccessName, value)
		testenv.Check(t, err)
		var st unix.Stat_t
		testenv.Check(t, unix.Stat(path, &st))
		if got := Narrow(st.Mode, value[:size]); got != unix.S_IFREG|c.narrow {
			t.Errorf("%o with %s narrows to %o, want %o", c.mode, c.entries, got, c.narrow)
		}
		if list, err := Parse(value[:size]); err != nil || !bytes.Equal(list.Encode(), value[:size]) {
			t.Errorf("%s does not survive decoding: %v, %v", c.entries, list, err)
		}
	}
}

func TestInvalidListLeavesOnlyTheOwner(t *testing.T) {
	good := Of(0o644).Encode()
	for _, value := range [][]byte{nil, good[:9], append([]byte{3}, good[1:]...), List{{Tag: 3}}.Encode(), List{{Tag: User, Perm: 8}}.Encode()} {
		if got := Narrow(0o4755, value); got != 0o4700 {
			t.Errorf("%x gives %o", value, got)
		}
	}
}
