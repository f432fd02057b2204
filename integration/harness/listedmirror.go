package harness

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/diskimage"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// ListedMirror is a distribution's mirror, made with its tools, and a cache that follows it.
type ListedMirror struct {
	*mirror.Server
	t     testing.TB
	Key   *gnupg.Key // Nil leaves the list unsigned.
	Cache string
	// Clock dates the next signature.
	Clock time.Time
}

func NewListedMirror(t testing.TB, key *gnupg.Key) *ListedMirror {
	return &ListedMirror{Server: mirror.New(t, t.TempDir()), t: t, Key: key, Cache: t.TempDir(), Clock: time.Now().Add(-24 * time.Hour)}
}

func (m *ListedMirror) Path(name string) string { return filepath.Join(m.Dir, name) }

func (m *ListedMirror) Read(name string) []byte { return testenv.ReadFile(m.t, m.Path(name)) }

// Put replaces a file, and gives it a later time than any before.
func (m *ListedMirror) Put(name string, content []byte) {
	m.Clock = m.Clock.Add(time.Minute)
	testenv.WriteFile(m.t, m.Path(name), content)
	testenv.Check(m.t, os.Chtimes(m.Path(name), time.Time{}, m.Clock))
}

func (m *ListedMirror) Remove(name string) { testenv.Check(m.t, os.Remove(m.Path(name))) }

// Run runs a tool in the mirror's directory.
func (m *ListedMirror) Run(tool string, args ...string) []byte {
	m.t.Helper()
	cmd := Command(m.t, testenv.Tool(m.t, tool), args...)
	cmd.Dir = m.Dir
	result := Finish(m.t, cmd)
	if result.Code != 0 {
		m.t.Fatalf("%s: %s", tool, result.Stderr)
	}
	return []byte(result.Stdout)
}

// List makes a signed SHA256SUMS of these files, and empties the server's log.
func (m *ListedMirror) List(names ...string) {
	m.Sign(m.Run("sha256sum", append([]string{"--binary"}, names...)...))
}

func (m *ListedMirror) Sign(list []byte) {
	m.Put("SHA256SUMS", list)
	if m.Key != nil {
		m.Put("SHA256SUMS.gpg", m.Key.At(m.Clock).DetachSign(list))
	}
	m.Reset()
}

// Publish makes an image the only one in the list.
func (m *ListedMirror) Publish(name string, image []byte) {
	m.Put(name, image)
	m.List(name)
}

// Sidecar gives a file a zsync sidecar with this URL.
func (m *ListedMirror) Sidecar(name, url string) {
	made := filepath.Join(m.t.TempDir(), "sidecar")
	m.Run("zsyncmake", "-u", url, "-o", made, name)
	m.Put(name+".zsync", testenv.ReadFile(m.t, made))
}

func (m *ListedMirror) Trust() []string {
	if m.Key == nil {
		return []string{"--no-verify"}
	}
	return []string{"--keyring", m.Key.Keyring}
}

// SyncArgs follows a file of the mirror, or with an empty name its directory.
func (m *ListedMirror) SyncArgs(name string, flags ...string) []string {
	return append(append([]string{"sync", m.URL + "/" + name, "--cache", m.Cache, "--json"}, m.Trust()...), flags...)
}

// Sync must leave the image in the cache, bit for bit. It returns the report and the warnings.
func (m *ListedMirror) Sync(image []byte, name string, flags ...string) (delta.Report, string) {
	m.t.Helper()
	result := Deltafs(m.t, m.SyncArgs(name, flags...)...)
	m.ExpectCached(image)
	return Decode[delta.Report](m.t, result.Stdout), result.Stderr
}

func (m *ListedMirror) ExpectCached(image []byte) {
	m.t.Helper()
	states, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs", "*", "state.json"))
	if len(states) != 1 {
		m.t.Fatalf("the cache has the states %q", states)
	}
	current := Decode[struct{ Current string }](m.t, string(testenv.ReadFile(m.t, states[0]))).Current
	if !bytes.Equal(testenv.ReadFile(m.t, filepath.Join(filepath.Dir(states[0]), "generations", current, "image")), image) {
		m.t.Fatal("the cache holds another image")
	}
}

// ExpectCost checks an update's route, and all that the server sent, in whole images.
func (m *ListedMirror) ExpectCost(report delta.Report, route string, image []byte, limit float64) {
	m.t.Helper()
	if share := float64(m.Bytes()) / float64(len(image)); report.Route != route || share > limit {
		m.t.Errorf("route %s cost %.3f images, want %s and at most %.2f", report.Route, share, route, limit)
	}
}

// ZsyncCost returns the bytes of content that Debian's zsync fetches to make the mirror's
// file from old. It gets a server of its own, since it cannot read Go's multipart answers.
func (m *ListedMirror) ZsyncCost(name string, old []byte) int64 {
	m.t.Helper()
	sidecar, image := m.Read(name+".zsync"), m.Read(name)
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
	cmd := Command(m.t, testenv.Tool(m.t, "zsync"), "-q", "-i", "old", "-o", "new", server.URL+"/"+name+".zsync")
	cmd.Dir, cmd.Env = dir, []string{} // No proxy.
	if result := Finish(m.t, cmd); result.Code != 0 || !bytes.Equal(testenv.ReadFile(m.t, filepath.Join(dir, "new")), image) {
		m.t.Fatalf("zsync: %+v", result)
	}
	return int64(len(sidecar)) + sent.Load()
}

// GeneratedDays returns two trees, a day apart.
func GeneratedDays(t testing.TB, files int) (days [2]string) {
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

func Squashed(t testing.TB, tree, options string) []byte {
	return testenv.ReadFile(t, Mksquashfs(t, tree, strings.Fields("-mem 64M "+options)...))
}

func IsoOf(t testing.TB, tree string) []byte {
	image := filepath.Join(t.TempDir(), "image.iso")
	testenv.Run(t, "xorriso", "-as", "mkisofs", "-quiet", "-R", "--set_all_file_dates", "set_to_mtime", "-o", image, tree)
	return testenv.ReadFile(t, image)
}

// ImageShape is a way to publish a tree every day.
type ImageShape struct {
	Name string
	// File has @v for the day, if the name changes.
	File    string
	build   func(t testing.TB, tree string, day int) []byte
	Sidecar bool
	Route   string
}

// ImageShapes takes options for mksquashfs.
func ImageShapes(options string) []ImageShape {
	squash := func(more string) func(testing.TB, string, int) []byte {
		return func(t testing.TB, tree string, day int) []byte {
			return Squashed(t, tree, options+" "+strings.ReplaceAll(more, "DAY", fmt.Sprint(day)))
		}
	}
	appImage := func(t testing.TB, tree string, day int) []byte {
		return diskimage.AppImage(t, squash("")(t, tree, day))
	}
	disk := func(t testing.TB, tree string, day int) []byte {
		return diskimage.Partitioned(t, "gpt", diskimage.Partition{Name: fmt.Sprint("usr_", day), Content: squash("")(t, tree, day)})
	}
	return []ImageShape{
		{Name: "versioned", File: "tools_@v_x86-64.raw", build: squash(""), Route: "rebuild"},
		{Name: "versioned, all times 0", File: "tools_@v_x86-64.raw", build: squash("-all-time 0"), Route: "rebuild"},
		{Name: "versioned, all times new", File: "tools_@v_x86-64.raw", build: squash("-all-time 100DAY"), Route: "rebuild"},
		{Name: "versioned, in a GPT", File: "tools_@v_x86-64.raw", build: disk, Route: "rebuild"},
		{Name: "fixed name", File: "base.squashfs", build: squash(""), Route: "rebuild"},
		{Name: "AppImage", File: "app.AppImage", build: appImage, Route: "rebuild"},
		{Name: "AppImage with a sidecar", File: "app.AppImage", build: appImage, Sidecar: true, Route: "zsync"},
		{Name: "ISO with a sidecar", File: "daily.iso", build: func(t testing.TB, tree string, _ int) []byte { return IsoOf(t, tree) }, Sidecar: true, Route: "zsync"},
	}
}

// Publish adds a day's image, and returns it with the source and flags that follow it.
func (s ImageShape) Publish(m *ListedMirror, days [2]string, day int) (image []byte, source string, flags []string) {
	var names []string
	for earlier := range day + 1 {
		names = append(names, strings.Replace(s.File, "@v", fmt.Sprint("1.", 9+earlier), 1))
	}
	image = s.build(m.t, days[day], day)
	if m.Put(names[day], image); s.Sidecar {
		m.Sidecar(names[day], names[day])
	}
	if m.List(slices.Compact(names)...); strings.Contains(s.File, "@v") {
		return image, "", []string{"--match", s.File}
	}
	return image, s.File, nil
}
