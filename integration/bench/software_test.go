package bench

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// packagePair is two releases of some software. Its script unpacks one into the current
// directory, with $1 set to 0 for the older and to 1 for the newer.
type packagePair struct{ name, script string }

// Debian drops old versions, so its pairs are the last two on offer.
const unpackFunctions = `
age=$((2 - $1))
either() { shift $((2 - age)); echo "$1"; }
debian() {
	for package; do
		version=$(apt-cache madison "$package" | awk -v age=$age 'NR == age { print $3 }')
		apt-get -qq download "$package${version:+=$version}"
		dpkg-deb -x "$package"_*.deb . && rm "$package"_*.deb
	done
}
conda() {
	CONDA_PKGS_DIRS=$SCRATCH/packages micromamba create -qy -r "$SCRATCH/root" -p "$SCRATCH/$2-$3" \
		-c conda-forge --no-deps --download-only --platform "$1" "$2=$3${4:+=$4}" >/dev/null
	cp -a "$(find "$SCRATCH/packages" -type d -name "$2-$(echo "$3" | tr . '?')-*" | head -1)/." .
}
`

var packagePairs = []packagePair{
	{"rootfs", `debian libc6 libc-bin libssl3 openssl systemd libsystemd-shared python3.11-minimal libpython3.11-minimal libpython3.11-stdlib`},
	{"postgres", `debian postgresql-15`},
	{"python", `conda linux-64 python $(either 3.12.10 3.12.11)`},
	{"node", `conda linux-64 nodejs $(either 22.22.2 22.22.3)`},
	{"jre", `debian openjdk-17-jre-headless`},
	{"kernel", `debian $(apt-cache pkgnames linux-image-6.1.0- | grep -- '-cloud-amd64$' | sort -V | tail -$age | head -1)`},
	{"jars", `conda linux-64 groovy $(either 5.0.3 5.0.4); debian libtomcat10-java`},
	{"go", `out=$PWD; git -C "$PROJECT" archive $(either 502c33d 23ab063) | tar -xC "$SCRATCH"
		cd "$SCRATCH"; CGO_ENABLED=0 go build -trimpath -o "$out" ./cmd/deltafs`},
	{"moved", `mkdir -p $(either usr opt/database); cd $(either usr opt/database); debian postgresql-15`},
	{"rust", `conda linux-64 ripgrep $(either 14.1.0 14.1.1)`},
	{"arm64", `conda linux-aarch64 python $(either 3.12.12 3.12.13)`},
	{"wheel", `out=$PWD; mkdir "$SCRATCH/tree"; cd "$SCRATCH/tree"; version=$(either 2.4.2 2.4.3); conda linux-64 numpy $version 'py312*'
		cd lib/python3.12/site-packages; python3 -m zipfile -c "$out/numpy-$version.whl" numpy*`},
}

func (p packagePair) unpack(b *testing.B, c corpus, release int) string {
	return c.once(b, fmt.Sprint(p.name, release), func(dir string) {
		testenv.Check(b, os.Mkdir(dir, 0o755))
		cmd := exec.CommandContext(b.Context(), "sh", "-ec", unpackFunctions+p.script, "sh", fmt.Sprint(release))
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "SCRATCH="+b.TempDir(), "PROJECT="+testenv.ModuleRoot(b))
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Skipf("the packages cannot be had: %v\n%s", err, out)
		}
	})
}

// tunedPairs is how many of the first pairs make up the sum.
const tunedPairs = 8

// BenchmarkDeltapackSoftware updates real packages. Its peers are bsdiff, file by file, and
// HDiffPatch if that is on PATH. DELTAFS_BENCH_NO_PEERS=1 leaves them out. DELTAFS_BENCH_DIR
// keeps the packages and the peers' results.
func BenchmarkDeltapackSoftware(b *testing.B) {
	c := corpus{dir: filepath.Join(cmp.Or(os.Getenv("DELTAFS_BENCH_DIR"), b.TempDir()), "software")}
	testenv.Check(b, os.MkdirAll(c.dir, 0o755))
	sums, summed := map[string]differResult{}, 0
	for i, pair := range packagePairs {
		b.Run(pair.name, func(b *testing.B) {
			old, next := pair.unpack(b, c, 0), pair.unpack(b, c, 1)
			results := map[string]differResult{}
			for name, peer := range map[string]differ{"bsdiff": runBsdiff, "hdiffz": runHDiffPatch} {
				if _, err := exec.LookPath(name); err == nil && setting("NO_PEERS", 0) == 0 {
					results[name] = peer.once(b, c, pair.name+"."+name, old, next)
				}
			}
			for b.Loop() {
				results["deltafs"] = runDeltapack(b, old, next)
			}
			reportDiffers(b, results)
			if i < tunedPairs {
				summed++
				for name, result := range results {
					sums[name] = sums[name].plus(result)
				}
			}
		})
	}
	if summed == tunedPairs {
		b.Run("sum", func(b *testing.B) { reportDiffers(b, sums) })
	}
}

func reportDiffers(b *testing.B, results map[string]differResult) {
	own := results["deltafs"]
	b.ReportMetric(float64(own.bytes), "update-B")
	b.ReportMetric(own.making.processor.Seconds(), "publish-cpu-s")
	b.ReportMetric(float64(own.making.memory/1e6), "publish-peak-MB")
	b.ReportMetric(own.applying.processor.Seconds(), "sync-cpu-s")
	b.ReportMetric(float64(own.applying.memory/1e6), "sync-peak-MB")
	for name, theirs := range results {
		if name != "deltafs" {
			b.ReportMetric(float64(own.bytes)/float64(theirs.bytes), "bytes/"+name)
			b.ReportMetric(own.making.processor.Seconds()/theirs.making.processor.Seconds(), "publish/"+name)
			b.ReportMetric(own.applying.processor.Seconds()/theirs.applying.processor.Seconds(), "sync/"+name)
		}
	}
}

// differ makes the patch between two trees, and applies it.
type differ func(b *testing.B, old, next string) differResult

type differResult struct {
	bytes            int64
	making, applying expense
}

func (r differResult) plus(other differResult) differResult {
	r.bytes += other.bytes
	r.making.add(other.making)
	r.applying.add(other.applying)
	return r
}

// once keeps the bytes and the times of a differ in the corpus.
func (d differ) once(b *testing.B, c corpus, name, old, next string) (r differResult) {
	path := c.once(b, name, func(path string) {
		r := d(b, old, next)
		testenv.WriteFile(b, path, fmt.Appendf(nil, "%d %d %d\n", r.bytes, r.making.processor, r.applying.processor))
	})
	_, err := fmt.Sscan(string(testenv.ReadFile(b, path)), &r.bytes, &r.making.processor, &r.applying.processor)
	testenv.Check(b, err)
	return r
}

func runDeltapack(b *testing.B, old, next string) differResult {
	p := newSignedPack(b)
	p.publish(old, "--accept", "private")
	p.sync()
	making, applying := p.publish(next, "--accept", "private"), p.sync()
	return differResult{p.Bytes(), making, applying}
}

func runHDiffPatch(b *testing.B, old, next string) differResult {
	dir := b.TempDir()
	making := measure(b, "hdiffz", "-m-6", "-SD", "-c-zstd-21-24", old+"/", next+"/", dir+"/patch")
	return differResult{LengthOf(b, dir+"/patch"), making, measure(b, "hpatchz", old+"/", dir+"/patch", dir+"/made")}
}

// runBsdiff pairs files by their paths, or else by those without the numbers in them. It
// takes a file that has no old version as xz compresses it.
func runBsdiff(b *testing.B, old, next string) (r differResult) {
	numbers, dir := regexp.MustCompile(`[0-9]+`), b.TempDir()
	eachFile := func(root string, visit func(path, name string)) {
		testenv.Check(b, filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
			if err == nil && e.Type().IsRegular() && LengthOf(b, path) > 0 {
				visit(path, strings.TrimPrefix(path, root))
			}
			return err
		}))
	}
	bases := map[string]string{}
	eachFile(old, func(path, name string) { bases[name], bases[numbers.ReplaceAllString(name, "\x00")] = path, path })
	eachFile(next, func(path, name string) {
		switch base := cmp.Or(bases[name], bases[numbers.ReplaceAllString(name, "\x00")]); {
		case base == "":
			r.making.add(measure(b, "sh", "-c", `xz <"$0" >"$1"`, path, dir+"/patch"))
			r.applying.add(measure(b, "sh", "-c", `xz -d <"$0" >"$1"`, dir+"/patch", dir+"/made"))
		case exec.Command("cmp", "-s", base, path).Run() == nil:
			return
		default:
			r.making.add(measure(b, "bsdiff", base, path, dir+"/patch"))
			r.applying.add(measure(b, "bspatch", base, dir+"/made", dir+"/patch"))
		}
		r.bytes += LengthOf(b, dir+"/patch")
	})
	return r
}
