package integration

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// listedMirror is a distribution's mirror, made with its tools, and a cache that follows it.
type listedMirror struct {
	*mirror.Server
	t     testing.TB
	key   *gnupg.Key // Nil leaves the list unsigned.
	cache string
	// clock dates the next signature.
	clock time.Time
}

func newListedMirror(t testing.TB, key *gnupg.Key) *listedMirror {
	return &listedMirror{Server: mirror.New(t, t.TempDir()), t: t, key: key, cache: t.TempDir(), clock: time.Now().Add(-24 * time.Hour)}
}

func (m *listedMirror) path(name string) string { return filepath.Join(m.Dir, name) }

func (m *listedMirror) read(name string) []byte { return testenv.ReadFile(m.t, m.path(name)) }

// put replaces a file, and gives it a later time than any before.
func (m *listedMirror) put(name string, content []byte) {
	m.clock = m.clock.Add(time.Minute)
	testenv.WriteFile(m.t, m.path(name), content)
	testenv.Check(m.t, os.Chtimes(m.path(name), time.Time{}, m.clock))
}

func (m *listedMirror) remove(name string) { testenv.Check(m.t, os.Remove(m.path(name))) }

// run runs a tool in the mirror's directory.
func (m *listedMirror) run(tool string, args ...string) []byte {
	m.t.Helper()
	cmd := command(m.t, testenv.Tool(m.t, tool), args...)
	cmd.Dir = m.Dir
	result := finish(m.t, cmd)
	if result.Code != 0 {
		m.t.Fatalf("%s: %s", tool, result.Stderr)
	}
	return []byte(result.Stdout)
}

// list makes a signed SHA256SUMS of these files, and empties the server's log.
func (m *listedMirror) list(names ...string) {
	m.sign(m.run("sha256sum", append([]string{"--binary"}, names...)...))
}

func (m *listedMirror) sign(list []byte) {
	m.put("SHA256SUMS", list)
	if m.key != nil {
		m.put("SHA256SUMS.gpg", m.key.At(m.clock).DetachSign(list))
	}
	m.Reset()
}

// publish makes an image the only one in the list.
func (m *listedMirror) publish(name string, image []byte) {
	m.put(name, image)
	m.list(name)
}

// sidecar gives a file a zsync sidecar with this URL.
func (m *listedMirror) sidecar(name, url string) {
	made := filepath.Join(m.t.TempDir(), "sidecar")
	m.run("zsyncmake", "-u", url, "-o", made, name)
	m.put(name+".zsync", testenv.ReadFile(m.t, made))
}

func (m *listedMirror) trust() []string {
	if m.key == nil {
		return []string{"--no-verify"}
	}
	return []string{"--keyring", m.key.Keyring}
}

// syncArgs follows a file of the mirror, or with an empty name its directory.
func (m *listedMirror) syncArgs(name string, flags ...string) []string {
	return append(append([]string{"sync", m.URL + "/" + name, "--cache", m.cache, "--json"}, m.trust()...), flags...)
}

// sync must leave the image in the cache, bit for bit. It returns the report and the warnings.
func (m *listedMirror) sync(image []byte, name string, flags ...string) (delta.Report, string) {
	m.t.Helper()
	result := deltafs(m.t, m.syncArgs(name, flags...)...)
	m.expectCached(image)
	return decode[delta.Report](m.t, result.Stdout), result.Stderr
}

func (m *listedMirror) expectCached(image []byte) {
	m.t.Helper()
	states, _ := filepath.Glob(filepath.Join(m.cache, "deltafs", "*", "state.json"))
	if len(states) != 1 {
		m.t.Fatalf("the cache has the states %q", states)
	}
	current := decode[struct{ Current string }](m.t, string(testenv.ReadFile(m.t, states[0]))).Current
	if !bytes.Equal(testenv.ReadFile(m.t, filepath.Join(filepath.Dir(states[0]), "generations", current, "image")), image) {
		m.t.Fatal("the cache holds another image")
	}
}

// expectCost checks an update's route, and all that the server sent, in whole images.
func (m *listedMirror) expectCost(report delta.Report, route string, image []byte, limit float64) {
	m.t.Helper()
	if share := float64(m.Bytes()) / float64(len(image)); report.Route != route || share > limit {
		m.t.Errorf("route %s cost %.3f images, want %s and at most %.2f", report.Route, share, route, limit)
	}
}

// zsyncCost returns the bytes of content that Debian's zsync fetches to make the mirror's
// file from old. It gets a server of its own, since it cannot read Go's multipart answers.
func (m *listedMirror) zsyncCost(name string, old []byte) int64 {
	m.t.Helper()
	sidecar, image := m.read(name+".zsync"), m.read(name)
	var sent atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := sidecar
		if ranges, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes="); ok {
			body = nil
			for span := range strings.SplitSeq(ranges, ",") {
				var first, last int
				_, _ = fmt.Sscanf(span, "%d-%d", &first, &last)
				last = min(last, len(image)-1)
				body = fmt.Appendf(body, "\r\n--part\r\nContent-Range: bytes %d-%d/%d\r\n\r\n%s", first, last, len(image), image[first:last+1])
				sent.Add(int64(last + 1 - first))
			}
			body = append(body, "\r\n--part--\r\n"...)
			w.Header().Set("Content-Type", "multipart/byteranges; boundary=part")
			w.Header().Set("Content-Length", fmt.Sprint(len(body)))
			w.WriteHeader(http.StatusPartialContent)
		}
		_, _ = w.Write(body)
	}))
	defer server.Close()
	dir := m.t.TempDir()
	testenv.WriteFile(m.t, filepath.Join(dir, "old"), old)
	cmd := command(m.t, testenv.Tool(m.t, "zsync"), "-q", "-i", "old", "-o", "new", server.URL+"/"+name+".zsync")
	cmd.Dir, cmd.Env = dir, []string{} // No proxy.
	if result := finish(m.t, cmd); result.Code != 0 || !bytes.Equal(testenv.ReadFile(m.t, filepath.Join(dir, "new")), image) {
		m.t.Fatalf("zsync: %+v", result)
	}
	return int64(len(sidecar)) + sent.Load()
}

// generatedDays returns two trees, a day apart.
func generatedDays(t testing.TB, files int) (days [2]string) {
	for day := range days {
		days[day] = t.TempDir()
		tree, err := gentree.Generate(days[day], files, 7)
		if err == nil && day > 0 {
			err = tree.NextDay(0.01)
		}
		testenv.Check(t, err)
	}
	return days
}

func squashed(t testing.TB, tree, options string) []byte {
	return testenv.ReadFile(t, mksquashfs(t, tree, strings.Fields("-mem 64M "+options)...))
}

func isoOf(t testing.TB, tree string) []byte {
	image := filepath.Join(t.TempDir(), "image.iso")
	testenv.Run(t, "xorriso", "-as", "mkisofs", "-quiet", "-R", "--set_all_file_dates", "set_to_mtime", "-o", image, tree)
	return testenv.ReadFile(t, image)
}

// numberedImage returns a small SquashFS whose file "version" holds its number.
func numberedImage(t testing.TB, version string) []byte {
	return squashed(t, writeTree(t, files{"version": version, "filler": fmt.Sprintf("%030000d", 0)}), "-noF -noD")
}
