package engine

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/fusermount"
)

// MountOptions adjusts a mount. Package fusefs describes the fields.
type MountOptions struct {
	Source             string
	AllowOther, NoExec bool
	// Generic has options of mount(8). Those that do not concern the kernel are ignored.
	Generic []string
}

const subtype = "deltafs"

// mount returns the device of a new connection.
func mount(dir string, opts MountOptions) (*os.File, error) {
	if info, err := os.Stat(dir); err != nil {
		return nil, errors.Unwrap(err)
	} else if !info.IsDir() {
		return nil, syscall.ENOTDIR
	}
	opts.Source = cmp.Or(opts.Source, subtype)
	how, hint := mountDirectly, "is /dev/fuse there, and may this process mount?"
	if os.Geteuid() != 0 {
		how, hint = mountWithHelper, "this user needs fusermount3, access to /dev/fuse and a directory of their own"
	}
	device, err := how(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("%w (%s)", err, hint)
	}
	return device, nil
}

func mountDirectly(dir string, opts MountOptions) (*os.File, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	flags := uintptr(unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV)
	if opts.NoExec {
		flags |= unix.MS_NOEXEC
	}
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=%d,max_read=%d,default_permissions,allow_other",
		fd, unix.S_IFDIR, os.Getegid(), maxRead)
	generic := parseGeneric(opts.Generic)
	if generic.noSymfollow {
		flags |= unix.MS_NOSYMFOLLOW
	}
	err = unix.Mount(opts.Source, dir, "fuse."+subtype, flags, data+generic.contexts)
	for _, propagation := range generic.propagation {
		if err == nil {
			if err = unix.Mount("", dir, "", propagation, ""); err != nil {
				_ = unix.Unmount(dir, unix.MNT_DETACH)
			}
		}
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "/dev/fuse"), nil
}

func mountWithHelper(dir string, opts MountOptions) (*os.File, error) {
	source := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(opts.Source)
	options := fmt.Sprintf("ro,default_permissions,fsname=%s,subtype=%s,max_read=%d", source, subtype, maxRead)
	if opts.AllowOther {
		options += ",allow_other"
	}
	if opts.NoExec {
		options += ",noexec"
	}
	generic := parseGeneric(opts.Generic) // Only root can change propagation.
	if generic.noSymfollow {
		options += ",nosymfollow"
	}
	return fusermount.Mount(dir, options+generic.contexts)
}

const (
	protocolMajor, protocolMinor = 7, 31
	// capabilities are all that the engine uses. With AUTO_INVAL_DATA the kernel checks a
	// directory's mtime before it uses a cached listing.
	capabilities = fuse.CAP_ASYNC_READ | fuse.CAP_AUTO_INVAL_DATA | fuse.CAP_READDIRPLUS |
		fuse.CAP_PARALLEL_DIROPS | fuse.CAP_CACHE_SYMLINKS | fuse.CAP_EXPORT_SUPPORT |
		fuse.CAP_INIT_EXT | fuse.CAP_ALLOW_IDMAP
	// maxBackground is how many read-ahead requests the kernel keeps in flight. On a lazy
	// mount they wait for the network, and must not hold up reads of data that is here.
	maxBackground = maxSlots / 2
)

// handshake answers the kernel's first request, and returns its minor protocol version.
func handshake(device int) (minor uint32, err error) {
	buf := make([]byte, minReadBuffer)
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Read(device, buf)
	}
	if err != nil {
		return 0, fmt.Errorf("reading from /dev/fuse: %w", err)
	}
	in := view[fuse.InitIn](buf)
	if opcode(in.Opcode) != opInit || in.Major != protocolMajor || in.Minor < protocolMinor {
		return 0, fmt.Errorf("the kernel speaks FUSE %d.%d, and %d.%d or later is needed", in.Major, in.Minor, protocolMajor, protocolMinor)
	}
	flags := in.Flags64() & capabilities
	out := fuse.InitOut{
		Major: protocolMajor, Minor: protocolMinor, Flags: uint32(flags), Flags2: uint32(flags >> 32), MaxReadAhead: in.MaxReadAhead,
		MaxBackground: maxBackground, CongestionThreshold: maxBackground, MaxWrite: blockSize,
	}
	return in.Minor, writeReply(device, in.Unique, fuse.OK, append(make([]byte, outHeaderSize), bytesOf(&out)...))
}
