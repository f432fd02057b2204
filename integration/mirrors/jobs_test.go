package mirrors

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

// place is a mirror in a directory, or in a bucket.
type place struct {
	location string
	bucket   *objectstore.Bucket
}

// newPlace returns a place with the files of a directory, which need not exist.
func newPlace(t *testing.T, inBucket bool, files string) place {
	if inBucket {
		bucket := objectstore.NewBucket(t)
		testenv.Check(t, bucket.Fill(files))
		return place{bucket.URL(), bucket}
	} else if _, err := os.Stat(files); err != nil {
		return place{location: t.TempDir() + "/new"}
	}
	return place{location: CopyOfDir(t, files)}
}

// files returns a copy of what the place holds.
func (p place) files(t *testing.T) string {
	if p.bucket != nil {
		return p.bucket.Copy(t)
	}
	return newPlace(t, false, p.location).location
}

// runKilled kills a command after its fatal'th write to the place, and returns how many it made.
func (p place) runKilled(t *testing.T, cmd *exec.Cmd, fatal int) int {
	if p.bucket == nil {
		changes, last := 0, namesBelow(p.location)
		StepThrough(t, cmd, func(int) {
			if now := namesBelow(p.location); !slices.Equal(now, last) {
				if changes, last = changes+1, now; changes == fatal {
					_ = cmd.Process.Kill()
				}
			}
		})
		return changes
	}
	var writes atomic.Int64
	p.bucket.KillAtWrite(t, cmd, int64(fatal), func(r *http.Request) bool {
		return r.Method != http.MethodGet && r.Method != http.MethodHead && writes.Add(1) > 0
	})
	return int(writes.Load())
}

// namesBelow passes over what cannot be read, since a command is changing the directory.
func namesBelow(dir string) (names []string) {
	_ = filepath.WalkDir(dir, func(path string, _ os.DirEntry, _ error) error {
		names = append(names, path)
		return nil
	})
	return names
}

// team runs the jobs on its mirrors where there is no /dev/fuse.
type team struct {
	*testing.T
	secret, keyring string
	inBucket        bool
	// jobs counts those that have run.
	jobs int
}

// job changes a mirror from one tree to another. Before is empty if it has none yet.
type job struct {
	name          string
	args          func(target string) []string
	input         []byte
	before, after string
}

func (m *team) command(t *testing.T, input []byte, args ...string) *exec.Cmd {
	const script = `mount -n -t tmpfs none /dev; TMPDIR=$0 XDG_CACHE_HOME=$0 exec "$@"`
	cmd := Command(t, "sh", append([]string{"-ec", script, t.TempDir(), Binary}, args...)...)
	cmd.SysProcAttr, cmd.Stdin = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}, bytes.NewReader(input)
	return cmd
}

func (m *team) succeed(t *testing.T, input []byte, args ...string) {
	t.Helper()
	if result := Finish(t, m.command(t, input, args...)); result.Code != 0 {
		t.Fatalf("%q: %+v", args, result)
	}
}

// expectTree fails unless a new client gets one of the trees, or for "" that there is none.
func (m *team) expectTree(t *testing.T, p place, trees ...string) {
	t.Helper()
	out := t.TempDir() + "/out"
	if result := Finish(t, m.command(t, nil, "export", p.location, out, "--keyring", m.keyring)); result.Code != 0 {
		if _, err := os.Stat(p.files(t) + "/sha512sum.txt"); err == nil || !slices.Contains(trees, "") {
			t.Fatalf("exporting: %+v", result)
		}
		return
	}
	got := describeWithoutDirTimes(t, out)
	if trees[0] == "" || fmt.Sprint(got) != fmt.Sprint(describeWithoutDirTimes(t, trees[0])) {
		ExpectSame(t, got, describeWithoutDirTimes(t, trees[len(trees)-1]))
	}
}

// describeWithoutDirTimes leaves out the time that an amendment gives a directory.
func describeWithoutDirTimes(t *testing.T, tree string) map[string]string {
	return DescribeTree(t, tree, func(path string, kind os.FileMode) (string, error) {
		if !kind.IsDir() {
			return DescribeFully(path, kind)
		}
		return accessOf(t, path), nil
	}, nil)
}

// fatalWrites returns the writes to kill a job at. The short form takes one, of every other job.
func (m *team) fatalWrites(name string, writes int) (fatal []int) {
	if m.jobs++; writes == 0 {
		m.Fatalf("%s wrote nothing", name)
	}
	for write := 1; write <= writes; write++ {
		if Long() || (m.jobs%2 == 0) == m.inBucket && write == writes-int(crc32.ChecksumIEEE([]byte(name)))%min(writes, 12) {
			fatal = append(fatal, write)
		}
	}
	return fatal
}

// run does a job on p. Then it does it on copies of p as that was, with a kill and another run.
func (m *team) run(p place, j job) {
	m.Helper()
	var said bytes.Buffer
	was, cmd := p.files(m.T), m.command(m.T, j.input, j.args(p.location)...)
	cmd.Stderr = &said
	writes := p.runKilled(m.T, cmd, 0)
	if !cmd.ProcessState.Success() {
		m.Fatalf("%s: %s", j.name, &said)
	}
	m.expectTree(m.T, p, j.after)
	for _, fatal := range m.fatalWrites(j.name, writes) {
		m.Run(fmt.Sprintf("%s killed at %d of %d", j.name, fatal, writes), func(t *testing.T) {
			p := newPlace(t, m.inBucket, was)
			p.runKilled(t, m.command(t, j.input, j.args(p.location)...), fatal)
			m.expectTree(t, p, j.before, j.after)
			m.succeed(t, j.input, j.args(p.location)...)
			m.expectTree(t, p, j.after)
			m.succeed(t, nil, "verify", p.location, "--keyring", m.keyring)
			EditFiles(t, p.files(t), func(name string, _ []byte) bool {
				if strings.Contains(name, ".deltafs-tmp") {
					t.Errorf("%s is left", name)
				}
				return false
			})
		})
	}
}

// export kills exports to a directory and to an archive, which are then whole or absent.
func (m *team) export(p place, tree string) {
	for _, name := range []string{"out", "out.tar"} {
		args := func(dir string) []string {
			return []string{"export", p.location, dir + "/" + name, "--keyring", m.keyring}
		}
		expect := func(t *testing.T, dir string) {
			out := dir + "/" + name
			if name != "out" {
				out = t.TempDir()
				testenv.Run(t, "tar", "-xpf", dir+"/"+name, "--xattrs", "-C", out)
			}
			ExpectSameTree(t, out, tree)
		}
		dir := m.TempDir()
		writes := place{location: dir}.runKilled(m.T, m.command(m.T, nil, args(dir)...), 0)
		expect(m.T, dir)
		expectEntries(m.T, dir, name)
		for _, fatal := range m.fatalWrites(name, writes) {
			m.Run(fmt.Sprintf("export to %s killed at %d of %d", name, fatal, writes), func(t *testing.T) {
				dir := t.TempDir()
				place{location: dir}.runKilled(t, m.command(t, nil, args(dir)...), fatal)
				if _, err := os.Stat(dir + "/" + name); err != nil {
					m.succeed(t, nil, args(dir)...)
				}
				expect(t, dir)
				EditFiles(t, dir, func(file string, data []byte) bool {
					if strings.HasPrefix(file, ".deltafs-") && len(data) > 0 {
						t.Errorf("%s is left", file)
					}
					return false
				})
			})
		}
	}
}

// editedTree returns a copy of a tree, after a script has run in it.
func editedTree(t *testing.T, tree, script string) string {
	edited := CopyOfDir(t, tree)
	testenv.Run(t, "sh", "-ec", `cd "$0"; `+script, edited)
	return edited
}

func TestEveryJobNeedsNoFUSEAndSurvivesAKill(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	keys := NewSignedPublication(t, DeltapackFormat())
	token := Incompressible(9, 2000)
	first := editedTree(t, WriteTree(t, Files{"bin/tool": Incompressible(1, 300<<10), "etc/app.conf": "workers = 4\n", "etc/link": SymlinkTo + "/etc/passwd", "var/": ""}),
		`ln bin/tool bin/twin; chown 12:34 etc/app.conf; setfattr -n user.a -v b bin/tool; echo a >holes; truncate -s 1M holes; touch -d @5 holes`)
	second := editedTree(t, first, `echo more >>bin/tool; touch -d @6 bin/tool`)
	addition := WriteTree(t, Files{"token": token}) + "/token"
	third := editedTree(t, second, `cp -p `+addition+` etc/token`)
	for kind, inBucket := range map[string]bool{"directory": false, "bucket": true} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			m := &team{T: t, secret: keys.SecretKey, keyring: keys.Keyring, inBucket: inBucket}
			staging, prod, replica := newPlace(t, inBucket, ""), newPlace(t, inBucket, ""), newPlace(t, inBucket, "")
			command := func(line string) func(string) []string {
				return func(target string) (args []string) {
					words := strings.NewReplacer("TARGET", target, "STAGING", staging.location, "PROD", prod.location, "REPLICA", replica.location,
						"SECRET", m.secret, "KEYRING", m.keyring, "ADDITION", addition)
					for word := range strings.FieldsSeq(line) {
						args = append(args, words.Replace(word))
					}
					return args
				}
			}
			publish := func(line string) func(string) []string {
				return command("publish --name tools --sign-key SECRET " + line)
			}
			archive := func(tree string) []byte { return []byte(testenv.Run(t, "tar", "-cS", "--xattrs", "-C", tree, ".")) }
			promote, replicate := publish("STAGING TARGET --keyring KEYRING"), command("replicate PROD TARGET --keyring KEYRING")

			m.run(staging, job{"first publication", publish("- TARGET --version 1"), archive(first), "", first})
			m.run(prod, job{"first promotion", promote, nil, "", first})
			m.run(replica, job{"first copy", replicate, nil, "", first})
			m.run(staging, job{"publication", publish("- TARGET --version 2"), archive(second), first, second})
			m.run(prod, job{"promotion", promote, nil, first, second})
			m.run(prod, job{"amendment", publish("ADDITION TARGET --into etc/token --version 3"), nil, second, third})
			m.run(prod, job{"rollback", publish("TARGET TARGET --from-version 1 --version 4"), nil, third, first})
			m.run(replica, job{"copy", replicate, nil, first, first})
			m.run(prod, job{"return", publish("TARGET TARGET --from-version 3 --version 5"), nil, first, third})
			m.run(replica, job{"copy that prunes", replicate, nil, first, third})

			damaged := prod.files(t)
			EditFiles(t, damaged, func(name string, data []byte) bool {
				data[0]++
				return filepath.Ext(name) == ".patch"
			})
			prod = newPlace(t, inBucket, damaged)
			if result := Finish(t, m.command(t, nil, command("verify PROD --keyring KEYRING")("")...)); result.Code != 1 || !strings.Contains(result.Stdout, ".patch is damaged") {
				t.Errorf("verifying damaged patches: %+v", result)
			}
			m.run(prod, job{"repair", command("verify TARGET --keyring KEYRING --repair --mirror REPLICA"), nil, third, third})

			holding := func() int {
				return EditFiles(t, prod.files(t), func(_ string, data []byte) bool { return bytes.Contains(data, []byte(token[500:532])) })
			}
			before := holding()
			m.run(prod, job{"purge", publish("TARGET --remove etc/token --purge --version 6"), nil, third, second})
			if after := holding(); before == 0 || after > 0 {
				t.Errorf("%d files held the token before the purge, and %d do after it", before, after)
			}
			m.export(staging, second)
		})
	}
}

func TestJobsStopAtASignalAndLeaveNothingTemporary(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	PublishDeltapack(t, WriteTree(t, Files{"file": Incompressible(1, 100<<10)}), server.Dir, 1)
	server.Set(mirror.Faults{Match: "*.pack", StallAfter: 50 << 10})
	for i, name := range []string{"publish", "replicate", "export", "verify"} {
		temp, parent := t.TempDir(), t.TempDir()
		args := []string{name, server.URL, "--no-verify", "--stall-timeout", "1h", parent + "/out"}
		if name == "verify" {
			args = args[:len(args)-1]
		}
		cmd := Command(t, Binary, args...)
		cmd.Env = append(os.Environ(), "TMPDIR="+temp, "XDG_CACHE_HOME="+t.TempDir())
		if name == "replicate" {
			cmd.Args = append(cmd.Args, "--cache", t.TempDir())
		}
		server.Reset()
		testenv.Check(t, cmd.Start())
		testenv.Eventually(t, name+" to stall", func() bool { return server.Bytes("*.pack") >= 50<<10 })
		testenv.Check(t, cmd.Process.Signal([]os.Signal{syscall.SIGINT, syscall.SIGTERM}[i%2]))
		if exit, ok := errors.AsType[*exec.ExitError](cmd.Wait()); !ok || exit.ExitCode() != 1 {
			t.Errorf("%s ended with %v", name, cmd.ProcessState)
		}
		expectEntries(t, temp)
		if name == "export" {
			expectEntries(t, parent)
		}
		EditFiles(t, parent, func(file string, _ []byte) bool {
			if strings.Contains(file, ".deltafs-tmp") || strings.HasSuffix(file, "sha512sum.txt") {
				t.Errorf("%s has left %s", name, file)
			}
			return false
		})
	}
}
