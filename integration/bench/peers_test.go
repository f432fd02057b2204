package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// The benchmarks of `make bench`. docs/performance.md lists the variables that they read.

// driver is a way to mount one image or mirror.
type driver struct {
	name           string
	dir            string
	mount, unmount func()
	// daemon is nil for a peer.
	daemon *Mount
}

func deltafsDriver(b *testing.B, name, source string) driver {
	return driverOf(name, MountSource(b, source))
}

func driverOf(name string, m *Mount) driver {
	m.Unmount()
	return driver{name, m.Dir, func() { m.Start() }, m.Unmount, m}
}

// builds mounts source with this build, and with the one in DELTAFS_BENCH_BESIDE if any.
func builds(b *testing.B, source string, flags ...string) []*Mount {
	all := []*Mount{MountSource(b, source, flags...)}
	if other := os.Getenv("DELTAFS_BENCH_BESIDE"); other != "" {
		m := NewMount(b, source, flags...)
		m.Program = other
		m.Start()
		all = append(all, m)
	}
	return all
}

var buildNames = []string{"deltafs", "other build"}

func buildDrivers(b *testing.B, source string) (all []driver) {
	for i, m := range builds(b, source) {
		all = append(all, driverOf(buildNames[i], m))
	}
	return all
}

func kernelDriver(b *testing.B, image string) driver {
	return peerDriver(b, "kernel", "mount", "-t", "squashfs", "-o", "loop,ro", image)
}

func peerDriver(b *testing.B, name, program string, args ...string) driver {
	dir := b.TempDir()
	detach := func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }
	b.Cleanup(detach)
	return driver{name: name, dir: dir,
		mount:   func() { testenv.Run(b, program, append(args, dir)...) },
		unmount: detach,
	}
}

// drivers returns deltafs on source, then the peers on image.
func drivers(b *testing.B, source, image string) []driver {
	all := append(buildDrivers(b, source), kernelDriver(b, image))
	if os.Getenv("DELTAFS_BENCH_NO_SQUASHFUSE") == "" {
		all = append(all, peerDriver(b, "squashfuse_ll", "squashfuse_ll", image))
	}
	return all
}

type workload struct {
	name string
	run  func(dir string)
}

func statAll(b *testing.B) workload {
	return workload{"stat of all", func(dir string) { testenv.Run(b, "find", dir, "-size", "+100G") }}
}

func readAll(b *testing.B) workload {
	// tar reads nothing when it writes to /dev/null itself.
	return workload{"read of all", func(dir string) {
		testenv.Run(b, "bash", "-o", "pipefail", "-c", `tar -b 256 -cf - -C "$0" . | cat >/dev/null`, dir)
	}}
}

// readAsStranger reads as a user who owns no file, for whom the kernel checks most.
func readAsStranger(b *testing.B) workload {
	return workload{"read of all by another user", func(dir string) {
		testenv.Run(b, "bash", "-o", "pipefail", "-c", `cd "$0"; `+AsUser+` tar -b 256 -cf - . | cat >/dev/null`, dir)
	}}
}

func readRandom(b *testing.B, names []string) workload {
	const readers, count = 4, 3000
	return workload{"3,000 random files", func(dir string) {
		var group sync.WaitGroup
		for share := range slices.Chunk(names[:min(count, len(names))], count/readers) {
			group.Go(func() {
				cat := Command(b, "cat", share...)
				if cat.Dir = dir; cat.Run() != nil {
					b.Error("cat failed")
				}
			})
		}
		group.Wait()
	}}
}

// compare prints the first driver's times, and their ratios to each of the others'.
func compare(b *testing.B, title string, all []driver, workloads ...workload) {
	results, notes := takeTurns(b, all, workloads)
	results.print(title)
	fmt.Print(notes)
}

// compareToFastest prints the times of our drivers, and their ratios to the fastest peer's.
func compareToFastest(b *testing.B, title string, ours, peers []driver, workloads ...workload) {
	results, notes := takeTurns(b, slices.Concat(ours, peers), workloads)
	results.printBesideFastest(title, len(peers))
	fmt.Print(notes)
}

// takeTurns runs each workload cold, then warm, under each driver in turn. The report is on the first.
func takeTurns(b *testing.B, all []driver, workloads []workload) (results samples, report string) {
	notes, warm := map[string]string{}, map[string][]uint64{}
	for range setting("ROUNDS", 3) {
		for _, work := range workloads {
			for _, d := range all {
				d.mount()
				results.add("cold "+work.name, d.name, Timed(func() { work.run(d.dir) }))
				if !slices.ContainsFunc(all, func(d driver) bool { return d.daemon == nil }) {
					results.add("server's CPU, cold "+work.name, d.name, processorTime(b, d.daemon.Status().PID))
				}
				var cold uint64
				if d.daemon != nil {
					cold = d.daemon.Status().KernelRequests
				}
				results.add("warm "+work.name, d.name, Timed(func() { work.run(d.dir) }))
				if d.name == all[0].name {
					status := d.daemon.Status()
					warm[work.name] = append(warm[work.name], status.KernelRequests-cold)
					notes[work.name] = fmt.Sprintf("%d requests cold, and %d in the warm rounds; the daemon's peak is %d MB",
						cold, warm[work.name], MemoryKB(b, status.PID, "VmHWM")/1000)
				}
				d.unmount()
			}
		}
	}
	for _, work := range workloads {
		report += fmt.Sprintf("  %s: %s\n", work.name, notes[work.name])
	}
	return results, report
}

func eachCodec(b *testing.B, run func(b *testing.B, codec string)) {
	for _, codec := range []string{"lzo", "xz"} {
		b.Run(codec, func(b *testing.B) { run(b, codec) })
	}
}

func BenchmarkPeers(b *testing.B) {
	c := openCorpus(b)
	day1 := c.tree(b, "day1")
	names := fileNames(b, day1)
	b.Run("tree", func(b *testing.B) {
		eachCodec(b, func(b *testing.B, codec string) {
			image := c.image(b, day1, codec)
			compare(b, "The "+codec+" image", drivers(b, image, image), statAll(b), readAll(b), readAsStranger(b), readRandom(b, names))
		})
	})
	b.Run("treeimage", func(b *testing.B) {
		site := c.once(b, "dsync", func(path string) {
			testenv.Run(b, "cp", "-al", day1, path) // Published in place, the files need no second copy.
			testenv.Check(b, exec.Command(Binary, "publish", path, path, "--format", "dsync", "--name", "bench", "--version", "1").Run())
		})
		all := append(buildDrivers(b, site), kernelDriver(b, c.image(b, day1, "lzo")))
		compare(b, "A tree image, beside the kernel on lzo", all, statAll(b), readAll(b), readRandom(b, names))
	})
	b.Run("large", func(b *testing.B) {
		large := c.once(b, "large", func(path string) {
			testenv.Check(b, os.Mkdir(path, 0o755))
			testenv.Run(b, "sh", "-c", `tar -cf - -C "$0" . | head -c 200000000 >"$1/file"`, day1, path)
		})
		eachCodec(b, func(b *testing.B, codec string) {
			image := c.image(b, large, codec)
			compare(b, "One large file, "+codec, drivers(b, image, image),
				workload{"read", func(dir string) { testenv.Run(b, "dd", "if="+dir+"/file", "of=/dev/null", "bs=128k") }})
		})
	})
	b.Run("mount", func(b *testing.B) {
		eachCodec(b, func(b *testing.B, codec string) { benchmarkMount(b, c.image(b, day1, codec), codec, names[0]) })
	})
	b.Run("switch", func(b *testing.B) { benchmarkSwitches(b, c, names) })
	b.Run("apply", func(b *testing.B) { benchmarkApply(b, c) })
}

func benchmarkMount(b *testing.B, image, codec, file string) {
	site := NewPlainMirror(b)
	site.AddImage("1", image)
	all := drivers(b, site.Dir, image)
	var results samples
	idle := 0
	for range 51 {
		for _, d := range all {
			results.add("mount and first read", d.name, Timed(func() {
				d.mount()
				testenv.ReadFile(b, filepath.Join(d.dir, file))
			}))
			if d.name == all[0].name {
				status := d.daemon.Status()
				idle = MemoryKB(b, status.PID, "VmRSS") + MemoryKB(b, status.KeeperPID, "VmRSS")
			}
			d.unmount()
		}
	}
	results.print("Mounting the cached " + codec + " image")
	fmt.Printf("  keeper and server take %d MB just after mounting\n", idle/1000)
}
