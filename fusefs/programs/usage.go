package programs

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"time"
)

// Program is a process that keeps a version, with those of its descendants that keep it too.
type Program struct {
	PID     int
	UID     uint32
	Name    string
	Reason  Reason
	Version Version
}

// Programs returns the living programs that keep a version, in order of PID.
func (t *Table) Programs() (programs []Program) {
	keepers := t.keepers()
	claims := map[int]claim{}
	for _, e := range keepers {
		claims[e.PID] = e.Claim
	}
	for _, e := range keepers {
		p, alive := e.again()
		if !alive || claims[p.Parent] == e.Claim {
			continue
		}
		u, _ := userOf(p.PID)
		command := p.command()
		name := cmp.Or(command.listedIn(t.rules.Names), command.name())
		programs = append(programs, Program{p.PID, u.UID, name, e.Claim.Reason, e.Claim.Version})
	}
	slices.SortFunc(programs, func(a, b Program) int { return cmp.Compare(a.PID, b.PID) })
	return programs
}

// OpenFiles returns the inode numbers of the tree's files that are open or mapped, in the
// processes that the server may inspect.
func (t *Table) OpenFiles() (numbers []uint64) {
	for _, pid := range allPIDs() {
		mapped, _ := process{PID: pid}.mapped(t.mount.Device)
		numbers = append(numbers, mapped...)
		numbers = append(numbers, withTimeout(func() (open []uint64) {
			for _, fd := range namesIn(procPath(pid, "fd")) {
				if number, ok := inodeBehind(procPath(pid, "fd/"+fd), t.mount.Device); ok {
					open = append(open, number)
				}
			}
			return open
		})...)
	}
	return numbers
}

// WorkingDirs returns the inode numbers of the working directories in the tree whose paths
// contain name.
func (t *Table) WorkingDirs(name string) []uint64 {
	return withTimeout(func() (numbers []uint64) {
		for _, pid := range allPIDs() {
			link := procPath(pid, "cwd")
			if dir, _ := os.Readlink(link); !strings.Contains(dir, name) {
				continue
			}
			if number, ok := inodeBehind(link, t.mount.Device); ok {
				numbers = append(numbers, number)
			}
		}
		return numbers
	})
}

// mountsFresh is how long a reading of the mount tables is used.
const mountsFresh = 500 * time.Millisecond

// KnowsMounts reports whether [Table.MountedOver] needs no [Table.ReadMounts] first.
func (t *Table) KnowsMounts() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(t.mountsRead) < mountsFresh
}

// ReadMounts looks into the mount namespaces of root and of the server's user. Other users
// could cover any name in a namespace of their own, and so choose what old programs see.
func (t *Table) ReadMounts() {
	var inner []string
	namespaces := map[string]bool{"": true}
	for _, pid := range append([]int{os.Getpid()}, allPIDs()...) {
		if namespace, _ := os.Readlink(procPath(pid, "ns/mnt")); !namespaces[namespace] {
			if u, _ := userOf(pid); u.isPrivileged() {
				namespaces[namespace], inner = true, append(inner, t.mount.InnerMounts(pid)...)
			}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.innerMounts, t.mountsRead = inner, time.Now()
}

// MountedOver reports whether there is a mount on a path of the tree, or below it.
func (t *Table) MountedOver(path string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(t.innerMounts, func(inner string) bool { return strings.HasPrefix(inner+"/", path+"/") })
}
