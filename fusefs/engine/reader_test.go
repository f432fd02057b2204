package engine

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

// The test process also starts itself as programs that read the mount.
const (
	readerVariable   = "DELTAFS_TEST_ENGINE_READER"
	programsVariable = "DELTAFS_TEST_ENGINE_PROGRAMS"
	listedVariable   = "DELTAFS_TEST_ENGINE_LISTED"
)

// listedProgram is a name that no other run of these tests on the machine uses.
var listedProgram = cmp.Or(os.Getenv(listedVariable), fmt.Sprint("listed", os.Getpid()))

// programsEnv describes the mount on dir to its servers, which must not touch it.
func programsEnv(t testing.TB, dir string) []string {
	var st unix.Statx_t
	testenv.Check(t, unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st))
	return []string{
		fmt.Sprintf("%s=%d %s %s", programsVariable, unix.Mkdev(st.Dev_major, st.Dev_minor), dir, filepath.Join(t.TempDir(), "memo")),
		listedVariable + "=" + listedProgram,
	}
}

func programOptions() *ProgramOptions {
	opts, memo := &ProgramOptions{Rules: programs.Rules{Names: []string{listedProgram}}}, ""
	if _, err := fmt.Sscan(os.Getenv(programsVariable), &opts.Device, &opts.Dir, &memo); err != nil {
		return nil
	}
	opts.InnerMounts = func(int) []string { return strings.Fields(os.Getenv("INNER_MOUNTS")) }
	opts.Memo, _ = os.ReadFile(memo)
	opts.Remember = func(data json.RawMessage) {
		_ = os.WriteFile(memo+".new", data, 0o600)
		_ = os.Rename(memo+".new", memo)
	}
	return opts
}

// obey carries out "hold PID [KEY]", "move PID" or "programs KEY", and returns one word.
func obey(fs *FS, words []string) string {
	var err error
	pid, _ := strconv.Atoi(words[1])
	var owner unix.Stat_t
	_ = unix.Stat("/proc/"+words[1], &owner)
	switch holder := (programs.Holder{PID: pid, UID: owner.Uid}); {
	case words[0] == "programs":
		found := "none"
		for _, use := range fs.Uses() {
			for _, p := range use.Programs {
				if use.Key == words[1] {
					found = strings.TrimPrefix(fmt.Sprintf("%s,%d:%s", found, p.PID, p.Reason), "none,")
				}
			}
		}
		return found
	case words[0] == "move":
		fs.MoveOn(pid)
	case len(words) == 2:
		err = fs.Hold(holder)
	default:
		gen, _ := openTree(words[2])
		gen.Identity = gen.Key
		err = fs.HoldGeneration(holder, gen)
	}
	if err != nil {
		return strings.ReplaceAll(err.Error(), " ", "-")
	}
	return "ok"
}

func (k *keeper) ask(words ...any) string {
	k.t.Helper()
	_, _ = fmt.Fprintln(k.orders, words...)
	return k.await("done")
}

// checkVersion compares every file, link and listing with a version, and probes for the
// names of the version that lies ahead by so many.
func checkVersion(dir string, version, ahead int) error {
	want, got := changingTree(version), files{}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		name := strings.TrimPrefix(path, dir+"/")
		if strings.HasPrefix(name, "list/") {
			got[name] = ""
			return nil
		}
		data, err := os.ReadFile(path)
		got[name] = string(data)
		if mark, target, isLink := strings.Cut(want[name], "> "); isLink && got[name] == want[target] {
			if mark+"> " == memtree.SymlinkTo {
				target, err = os.Readlink(path)
			}
			got[name] = mark + "> " + target
		}
		return err
	})
	for name := range maps.Keys(want) {
		if content, ok := got[name]; err == nil && (!ok || content != want[name]) {
			err = fmt.Errorf("%.40s is listed: %v, and has %.20q", name, ok, content)
		}
	}
	if err == nil && len(got) != len(want) {
		err = fmt.Errorf("%d names are listed in place of %d", len(got), len(want))
	}
	for _, prefix := range []string{"target-", "marks/", "going-"} {
		if _, statErr := os.Lstat(filepath.Join(dir, prefix+stamp(version+ahead))); err == nil && !errors.Is(statErr, fs.ErrNotExist) {
			err = fmt.Errorf("%s%s is not missing: %w", prefix, stamp(version+ahead), statErr)
		}
	}
	return err
}

// runReader answers each line of its input with one of its own.
func runReader(dir string) {
	failure := make(chan error, 1)
	for orders := bufio.NewScanner(os.Stdin); orders.Scan(); {
		verb, operand, _ := strings.Cut(orders.Text(), " ")
		version, _ := strconv.Atoi(operand)
		var err error
		switch verb {
		case "open", "map":
			var fd int
			if fd, err = unix.Open(filepath.Join(dir, operand), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
				err = unix.Dup3(fd, 100, unix.O_CLOEXEC)
			}
			if err != nil || verb == "open" {
				break
			}
			fallthrough
		case "map-open":
			_, err = unix.Mmap(100, 0, 1, unix.PROT_READ, unix.MAP_PRIVATE)
		case "name":
			err = os.WriteFile("/proc/self/comm", []byte(operand), 0)
		case "user":
			err = syscall.Seteuid(version)
		case "enter":
			err = os.Chdir(filepath.Join(dir, operand))
		case "where":
			_, err = syscall.Getwd()
		case "stat":
			_, err = os.Lstat(filepath.Join(dir, operand))
		case "check":
			err = checkVersion(dir, version, 1)
		case "watch":
			go func() {
				var err error
				for round := 0; err == nil; round++ {
					err = checkVersion(dir, version, 1+round%50)
				}
				failure <- err
			}()
		case "report":
			select {
			case err = <-failure:
			default:
			}
		case "run":
			cmd := exec.Command("/bin/sh", "-c", operand)
			cmd.Dir = dir
			if out, _ := cmd.Output(); len(out) > 0 {
				err = errors.New(strings.TrimSpace(string(out)))
			}
		}
		fmt.Println(err)
	}
}

// reader is a process that does as it is told.
type reader struct {
	*exec.Cmd
	t       testing.TB
	orders  io.WriteCloser
	answers *bufio.Scanner
}

func (k *keeper) startReader(orders ...string) *reader {
	r := &reader{Cmd: exec.Command("/proc/self/exe"), t: k.t}
	r.Env, r.Stderr = append(os.Environ(), readerVariable+"="+k.dir), os.Stderr
	r.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	var err error
	r.orders, err = r.StdinPipe()
	testenv.Check(k.t, err)
	answers, err := r.StdoutPipe()
	testenv.Check(k.t, errors.Join(err, r.Start()))
	r.answers = bufio.NewScanner(answers)
	k.t.Cleanup(r.end)
	for _, order := range append(orders, "report") {
		r.do(order)
	}
	return r
}

func (r *reader) ask(order string) string {
	_, _ = fmt.Fprintln(r.orders, order)
	r.answers.Scan()
	return r.answers.Text()
}

func (r *reader) do(order string) {
	r.t.Helper()
	if answer := r.ask(order); answer != "<nil>" {
		r.t.Fatalf("%s: %s", order, answer)
	}
}

func (r *reader) end() {
	_ = r.orders.Close()
	_ = r.Wait()
}
