package fetch_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha512"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

const (
	name = "sub/a b+%20#?.bin"
	size = 200_000
)

var content = func() []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

func serve(t *testing.T, faults mirror.Faults) *mirror.Server {
	t.Helper()
	server := mirror.New(t, t.TempDir())
	testenv.WriteFile(t, filepath.Join(server.Dir, name), content)
	server.Set(faults)
	return server
}

func newClient(t *testing.T, locations ...string) *fetch.Client {
	t.Helper()
	client, err := fetch.New(locations, fetch.Options{})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	return client
}

func same(got, want []byte) error {
	if !bytes.Equal(got, want) {
		return errors.New("wrong bytes")
	}
	return nil
}

func download(t *testing.T, c *fetch.Client, partial []byte) error {
	path := filepath.Join(t.TempDir(), "file")
	testenv.WriteFile(t, path, partial)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	testenv.Check(t, err)
	defer file.Close()
	sum := sha512.Sum512(content)
	if err := c.Download(t.Context(), name, file, fetch.Expect{MaxSize: 2 * size, Hash: sha512.New, Sum: sum[:]}); err != nil {
		return err
	}
	return same(testenv.ReadFile(t, path), content)
}

// scattered returns a batch of twenty ranges, in ten adjacent pairs, that fills got.
func scattered() (batch fetch.Batch, got, want []byte) {
	got, want = make([]byte, size), make([]byte, size)
	for off := int64(size - 10_000); off > 0; off -= 20_000 {
		batch.Ranges = append(batch.Ranges, fetch.Range{Offset: off + 3000, Length: 3000}, fetch.Range{Offset: off, Length: 3000})
		copy(want[off:], content[off:off+6000])
	}
	batch.Check = func(i int, data []byte) error { return same(data, content[batch.Ranges[i].Offset:][:3000]) }
	batch.Store = func(i int, data []byte) error {
		copy(got[batch.Ranges[i].Offset:], data)
		return nil
	}
	return batch, got, want
}

// calls has each way to read, with its bytes checked.
var calls = map[string]func(*testing.T, *fetch.Client) error{
	"Get": func(t *testing.T, c *fetch.Client) error {
		_, err := c.Get(t.Context(), name, size, func(data []byte) error { return same(data, content) })
		return err
	},
	"Download": func(t *testing.T, c *fetch.Client) error { return download(t, c, nil) },
	"Resume":   func(t *testing.T, c *fetch.Client) error { return download(t, c, content[:5000]) },
	"ReadAt": func(t *testing.T, c *fetch.Client) error {
		return c.ReadAt(t.Context(), name, make([]byte, 50_000), 777, func(p []byte) error { return same(p, content[777:50_777]) })
	},
	"ReadRanges": func(t *testing.T, c *fetch.Client) error {
		batch, got, want := scattered()
		if err := c.ReadRanges(t.Context(), name, batch); err != nil {
			return err
		}
		return same(got, want)
	},
}

func TestOneAwkwardMirrorIsEnough(t *testing.T) {
	for situation, faults := range map[string]mirror.Faults{
		"sound":          {},
		"ignores ranges": {IgnoreRange: true},
		"rejects ranges": {RejectRange: true},
		"caps ranges":    {CapRange: 2500},
		"late ranges":    {ShiftRange: 10},
		"early ranges":   {ShiftRange: -10},
		"garbles ranges": {GarbleRange: true},
		"encodes":        {Encoding: "gzip"},
		"cuts":           {CutAfter: 2500},
		"overloaded":     {Status: http.StatusServiceUnavailable, Times: 2},
		"briefly away":   {Offline: true, Times: 2},
	} {
		t.Run(situation, func(t *testing.T) {
			t.Parallel()
			for call, run := range calls {
				server := serve(t, faults)
				if err := run(t, newClient(t, server.URL)); err != nil || server.Bytes() > 2*size {
					t.Errorf("%s: %v, after %d bytes", call, err, server.Bytes())
				}
			}
		})
	}
}

func TestMirrorThatGarblesRangesIsAskedPlainlyForTheStartOfAFile(t *testing.T) {
	server := serve(t, mirror.Faults{GarbleRange: true})
	client := newClient(t, server.URL)
	for _, length := range []int{10, size} {
		if err := client.ReadAt(t.Context(), name, make([]byte, length), 0, nil); err != nil {
			t.Fatal(err)
		}
	}
	if requests := len(server.Requests()); requests != 3 {
		t.Errorf("%d requests, where only the first read needs two", requests)
	}
}

func TestBadMirrorIsNamedOrPassedOver(t *testing.T) {
	t.Parallel()
	for want, test := range map[string]struct {
		faults mirror.Faults
		kind   error
	}{
		"not found":        {mirror.Faults{Status: http.StatusNotFound}, fetch.ErrNotFound},
		"HTML page":        {mirror.Faults{HTML: true}, fetch.ErrNotFound},
		"wrong":            {mirror.Faults{Corrupt: true}, fetch.ErrCorrupt},
		"502 Bad Gateway":  {mirror.Faults{Status: http.StatusBadGateway}, fetch.ErrUnavailable},
		"401 Unauthorized": {mirror.Faults{Password: "x"}, nil},
		`encoding "br"`:    {mirror.Faults{Encoding: "br"}, nil},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			bad, good := serve(t, test.faults), serve(t, mirror.Faults{})
			for call, run := range calls {
				if err := run(t, newClient(t, bad.URL, good.URL+"/")); err != nil {
					t.Errorf("%s with a second mirror: %v", call, err)
				}
				err := run(t, newClient(t, bad.URL))
				if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), bad.URL) ||
					(test.kind != nil && !errors.Is(err, test.kind)) {
					t.Errorf("%s: got %v", call, err)
				}
			}
		})
	}
}

func TestStallsAndTricklesFailOverButSlowTransfersGoOn(t *testing.T) {
	t.Parallel()
	for situation, test := range map[string]struct {
		faults     mirror.Faults
		fromSecond bool
	}{
		"silent":   {mirror.Faults{Latency: time.Hour}, true},
		"stalls":   {mirror.Faults{StallAfter: 1000}, true},
		"trickles": {mirror.Faults{Rate: 20}, true},
		"slow":     {mirror.Faults{Rate: size * 2 / 5}, false},
	} {
		t.Run(situation, func(t *testing.T) {
			t.Parallel()
			first, second := serve(t, test.faults), serve(t, mirror.Faults{})
			client, err := fetch.New([]string{first.URL, second.URL}, fetch.Options{StallTimeout: 2 * time.Second})
			testenv.Check(t, err)
			testenv.Check(t, download(t, client, nil))
			if client.Fetched() != size || (second.Bytes() > 0) != test.fromSecond {
				t.Errorf("fetched %d bytes, %d of them from the second mirror", client.Fetched(), second.Bytes())
			}
		})
	}
}

func TestDownloadResumesOnlyWhatIsRight(t *testing.T) {
	for situation, test := range map[string]struct {
		partial []byte
		want    int64
	}{
		"half":         {content[:size/2], size / 2},
		"complete":     {content, 0},
		"foreign":      {make([]byte, size-10), size + 10},
		"foreign size": {make([]byte, size), size},
		"too long":     {make([]byte, 3*size), size},
	} {
		client := newClient(t, serve(t, mirror.Faults{}).URL)
		if err := download(t, client, test.partial); err != nil || client.Fetched() != test.want {
			t.Errorf("%s: %v, after %d bytes", situation, err, client.Fetched())
		}
	}
}

func TestRangesAreMerged(t *testing.T) {
	server := serve(t, mirror.Faults{})
	for gap, want := range map[int64][2]int64{0: {10, 60_000}, 14_000: {1, 186_000}} {
		client := newClient(t, server.URL)
		batch, _, _ := scattered()
		batch.Gap = gap
		testenv.Check(t, client.ReadRanges(t.Context(), name, batch))
		if got := [2]int64{client.Requests(), client.Fetched()}; got != want || client.IgnoresRange() {
			t.Errorf("gap %d: requests and bytes %v, want %v", gap, got, want)
		}
	}
}

func TestIgnoredRangeCostsOneDownload(t *testing.T) {
	server := serve(t, mirror.Faults{IgnoreRange: true})
	client := newClient(t, server.URL)
	batch, _, _ := scattered()
	testenv.Check(t, client.ReadRanges(t.Context(), name, batch))
	var whole []byte
	batch.Whole = func(file io.Reader) (err error) {
		whole, err = io.ReadAll(file)
		return err
	}
	testenv.Check(t, client.ReadRanges(t.Context(), name, batch))
	if client.Requests() != 2 || !client.IgnoresRange() || !bytes.Equal(whole, content) {
		t.Errorf("%d requests for two batches; the whole file had %d bytes", client.Requests(), len(whole))
	}
}

func TestEachMirrorMayHaveItsOwnBadBlock(t *testing.T) {
	var locations []string
	for _, off := range []int{10_000, 13_000} {
		damaged, dir := bytes.Clone(content), t.TempDir()
		damaged[off]++
		testenv.WriteFile(t, filepath.Join(dir, name), damaged)
		locations = append(locations, dir)
	}
	testenv.Check(t, calls["ReadRanges"](t, newClient(t, locations...)))
}

func TestOpenAndSize(t *testing.T) {
	server := serve(t, mirror.Faults{CutAfter: 30_000, NoHead: true})
	for _, location := range []string{server.URL, server.Dir, "file://" + server.Dir + "/"} {
		client := newClient(t, location)
		body, err := client.Sub("x/y").Sub("../..").Open(t.Context(), name)
		testenv.Check(t, err)
		got, err := io.ReadAll(body)
		testenv.Check(t, errors.Join(err, body.Close(), same(got, content)))
		for _, part := range [][2]int64{{5, 70_005}, {size - 1, size}, {9, 9}} {
			got := make([]byte, part[1]-part[0])
			testenv.Check(t, errors.Join(client.ReadAt(t.Context(), name, got, part[0], nil), same(got, content[part[0]:part[1]])))
		}
		if got, err := client.Size(t.Context(), name); got != size {
			t.Errorf("%s: size %d, %v", location, got, err)
		}
		if _, err := client.Size(t.Context(), "none"); !errors.Is(err, fetch.ErrNotFound) {
			t.Errorf("%s: a missing file: %v", location, err)
		}
		for _, off := range []int64{size - 5, size + 5} {
			if err := client.ReadAt(t.Context(), name, make([]byte, 10), off, nil); !errors.Is(err, fetch.ErrCorrupt) {
				t.Errorf("%s: past the end: %v", location, err)
			}
		}
	}
}

func TestGetRevalidates(t *testing.T) {
	server := serve(t, mirror.Faults{})
	client := newClient(t, server.URL)
	path := filepath.Join(server.Dir, "index")
	for i, text := range []string{"one", "two"} {
		testenv.WriteFile(t, path, []byte(text))
		testenv.Check(t, os.Chtimes(path, time.Time{}, time.Unix(int64(1000+i), 0)))
		for range 2 {
			got, err := client.Get(t.Context(), "index", 3, nil)
			testenv.Check(t, errors.Join(err, same(got, []byte(text))))
		}
	}
	log := server.Requests()
	if client.Fetched() != 6 || log[3].Status != http.StatusNotModified || log[0].Header.Get("Cache-Control") != "no-cache" {
		t.Errorf("fetched %d bytes in %+v", client.Fetched(), log)
	}
}

func TestContentEncodingCannotHideSizeOrAlterGzipFiles(t *testing.T) {
	server := serve(t, mirror.Faults{Encoding: "gzip"})
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(content)
	testenv.Check(t, w.Close())
	testenv.WriteFile(t, filepath.Join(server.Dir, "a.gz"), packed.Bytes())
	testenv.WriteFile(t, filepath.Join(server.Dir, "labelled.gz"), content) // The server's encoding is the file.
	client := newClient(t, server.URL)
	for _, name := range []string{"a.gz", "labelled.gz"} {
		got, err := client.Get(t.Context(), name, 2*size, nil)
		testenv.Check(t, errors.Join(err, same(got, packed.Bytes())))
	}
	if _, err := client.Get(t.Context(), name, size-1, nil); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("past the limit: %v", err)
	}
}

func TestCredentialsStayWithTheirHost(t *testing.T) {
	other := serve(t, mirror.Faults{})
	home := serve(t, mirror.Faults{Password: "sec/ret", RedirectTo: other.URL})
	client := newClient(t, strings.Replace(home.URL, "//", "//secuser:sec%2Fret@", 1)+"?token=sectoken")
	testenv.Check(t, download(t, client, nil))
	named, err := client.At(other.URL)
	testenv.Check(t, errors.Join(err, download(t, named, nil)))
	for _, request := range other.Requests() {
		if request.Header.Get("Authorization")+request.Header.Get("Referer") != "" {
			t.Errorf("another host saw %v", request.Header)
		}
	}
	home.Set(mirror.Faults{RedirectTo: home.URL})
	_, malformed := fetch.New([]string{"http://secuser:sec/ret@127.0.0.1/?sectoken"}, fetch.Options{})
	for _, text := range []string{client.String(), client.URL(name), download(t, client, nil).Error(), malformed.Error()} {
		if strings.Contains(text, "sec") {
			t.Errorf("%q shows credentials", text)
		}
	}
}

func TestNamesStayInsideTheMirror(t *testing.T) {
	dir := serve(t, mirror.Faults{}).Dir
	testenv.Check(t, syscall.Mkfifo(filepath.Join(dir, "sub", "pipe"), 0o600))
	client := newClient(t, filepath.Join(dir, "sub"))
	for _, name := range []string{"../" + name, filepath.Join(dir, name), "", ".", "a\x00", "pipe"} {
		if _, err := client.Get(t.Context(), name, size, nil); err == nil {
			t.Errorf("read %q", name)
		}
	}
	for _, location := range []string{dir, "file://" + dir} {
		if _, err := client.At(location); err == nil {
			t.Errorf("metadata may name %s", location)
		}
	}
}

func TestSplit(t *testing.T) {
	for location, want := range map[string][2]string{
		"http://u:p@127.0.0.1/a%2Fb/c%20d.sqfs?t=1": {"http://u:p@127.0.0.1/a%2Fb?t=1", "c d.sqfs"},
		"file:///a/b%20c": {"/a", "b c"},
		"/a/b%20c":        {"/a", "b%20c"},
	} {
		if dir, name, err := fetch.Split(location); [2]string{dir, name} != want {
			t.Errorf("%s: got %s, %s, %v", location, dir, name, err)
		}
	}
}

func TestRateLimitAndCancellation(t *testing.T) {
	t.Parallel()
	client, err := fetch.New([]string{serve(t, mirror.Faults{}).URL}, fetch.Options{LimitRate: 1000})
	testenv.Check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	began := time.Now()
	_, err = client.Get(ctx, name, size, nil)
	if allowed := 1000 * (time.Since(began).Seconds() + 0.5); !errors.Is(err, context.DeadlineExceeded) || float64(client.Fetched()) > allowed {
		t.Errorf("%v after %d bytes", err, client.Fetched())
	}
}

func TestBrokenConnectionIsNotTheEndOfAFile(t *testing.T) {
	err := newClient(t, serve(t, mirror.Faults{Offline: true}).URL).ReadAt(t.Context(), name, make([]byte, 10), 0, nil)
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}
