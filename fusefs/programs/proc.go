package programs

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// process is what /proc/PID/stat tells of one.
type process struct {
	PID int
	// Start is in ticks since boot. With PID, it names the process for good.
	Start                  uint64
	Parent, Group, Session int
	// Layout has two addresses that are random for each exec, and that a fork inherits.
	Layout [2]uint64
	Name   string
	// cpu is where it ran last.
	cpu int
}

const (
	ticksPerSecond = 100
	kernelThread   = 0x00200000
)

func procPath(pid int, file string) string { return "/proc/" + strconv.Itoa(pid) + "/" + file }

// readProcess reports false for a process that has ended, and for a thread of the kernel.
func readProcess(pid int) (p process, ok bool) {
	stat, _ := os.ReadFile(procPath(pid, "stat"))
	start, end := bytes.IndexByte(stat, '('), bytes.LastIndexByte(stat, ')')
	if start < 0 || end < start {
		return p, false
	}
	fields := strings.Fields(string(stat[end+1:]))
	if len(fields) < 46 {
		return p, false
	}
	field := func(number int) uint64 { // As proc_pid_stat(5) counts them.
		value, _ := strconv.ParseUint(fields[number-3], 10, 64)
		return value
	}
	p = process{
		PID: pid, Start: field(22), Parent: int(field(4)), Group: int(field(5)), Session: int(field(6)),
		Layout: [2]uint64{field(28), field(48)}, Name: string(stat[start+1 : end]), cpu: int(field(39)),
	}
	ended := fields[0] == "Z" && field(20) <= 1
	return p, !ended && field(9)&kernelThread == 0
}

// ProcessorOf returns the processor that a thread ran on last, if that can be seen.
func ProcessorOf(thread int) (int, bool) {
	p, ok := readProcess(thread)
	return p.cpu, ok && visible()
}

// Runnable counts the machine's threads that run or wait for a processor.
func Runnable() (count int) {
	var average float64
	text, _ := os.ReadFile("/proc/loadavg")
	_, _ = fmt.Sscanf(string(text), "%f %f %f %d/", &average, &average, &average, &count)
	return count
}

// processOf returns the process that a thread belongs to.
func processOf(thread int) (process, bool) {
	pid, _ := strconv.Atoi(StatusOf(thread).Field("Tgid"))
	return readProcess(pid)
}

// again returns p as it is now, or false if it has ended.
func (p process) again() (process, bool) {
	now, ok := readProcess(p.PID)
	return now, ok && now.Start == p.Start
}

// parent reports false if the parent has ended, or cannot be seen.
func (p process) parent() (process, bool) {
	parent, ok := readProcess(p.Parent)
	return parent, ok && parent.Start <= p.Start
}

// user is an effective user and group.
type user struct{ UID, GID uint32 }

// isPrivileged reports whether u is root, or runs the server.
func (u user) isPrivileged() bool { return u.UID == 0 || int(u.UID) == os.Geteuid() }

func userOf(pid int) (user, bool) {
	var st unix.Stat_t
	err := unix.Stat(procPath(pid, ""), &st)
	return user{st.Uid, st.Gid}, err == nil
}

func allPIDs() (pids []int) {
	for _, name := range namesIn("/proc") {
		if pid, err := strconv.Atoi(name); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

func namesIn(dir string) []string {
	f, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer f.Close()
	names, _ := f.Readdirnames(0)
	return names
}

// visible reports whether /proc is that of this PID namespace.
func visible() bool {
	self, _ := os.Readlink("/proc/self")
	return self == strconv.Itoa(os.Getpid())
}

// instant orders the starts of processes more finely than ticks do.
type instant struct {
	ticks   uint64
	lastPID int
}

func now() (i instant) {
	var clock unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &clock)
	i.ticks = uint64(clock.Nano() / (1e9 / ticksPerSecond))
	load, _ := os.ReadFile("/proc/loadavg")
	i.lastPID, _ = strconv.Atoi(string(bytes.TrimSpace(load[bytes.LastIndexByte(load, ' ')+1:])))
	return i
}

func (p process) startedBy(i instant) bool {
	return p.Start < i.ticks || p.Start == i.ticks && p.PID <= i.lastPID
}

// lockTimeout bounds a question that needs a lock of another process, which may be stuck.
const lockTimeout = time.Second

func withTimeout[T any](question func() T) (answer T) {
	answered := make(chan T, 1)
	go func() { answered <- question() }()
	select {
	case answer = <-answered:
	case <-time.After(lockTimeout):
	}
	return answer
}

func (p process) readMemory(file string) string {
	return withTimeout(func() string {
		data, _ := os.ReadFile(procPath(p.PID, file))
		return string(data)
	})
}

// mapped returns the inode numbers of the files on a device that p has mapped, and
// apart from them those that hold code.
func (p process) mapped(device uint64) (all, code []uint64) {
	mark := fmt.Sprintf(" %02x:%02x ", unix.Major(device), unix.Minor(device))
	for line := range strings.Lines(p.readMemory("maps")) {
		before, after, found := strings.Cut(line, mark)
		if !found || strings.Count(before, " ") != 2 {
			continue
		}
		digits, path, _ := strings.Cut(after, " ")
		number, _ := strconv.ParseUint(digits, 10, 64)
		if all = append(all, number); strings.Contains(before, "x") || IsLibrary(strings.TrimSuffix(strings.TrimSpace(path), " (deleted)")) {
			code = append(code, number)
		}
	}
	return all, code
}

// inodeBehind follows a link in /proc, and reports whether it leads to a file on device.
// That sends no request to a FUSE server.
func inodeBehind(link string, device uint64) (number uint64, ok bool) {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, link, unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &st)
	return st.Ino, err == nil && unix.Mkdev(st.Dev_major, st.Dev_minor) == device
}

// Status is a thread's status file in /proc.
type Status string

// StatusOf is empty for a thread outside this PID namespace, and when /proc belongs to
// another namespace.
func StatusOf(thread int) Status {
	if !visible() {
		return ""
	}
	status, _ := os.ReadFile(procPath(thread, "status"))
	return Status(status)
}

// Field returns the value of a line.
func (s Status) Field(name string) string {
	_, rest, _ := strings.Cut(string(s), "\n"+name+":\t")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}
