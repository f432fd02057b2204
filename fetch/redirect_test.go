package fetch_test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
)

// copyAt is what one place behind a redirector holds.
type copyAt struct {
	place, etag string
	data        []byte
}

// redirector sends each request to the copy that next returns. If maxRange is set, answers
// are cut to that length.
func redirector(t *testing.T, maxRange int, next func() copyAt) *fetch.Client {
	var chosen atomic.Pointer[map[string]copyAt]
	chosen.Store(&map[string]copyAt{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		file, found := (*chosen.Load())[r.URL.Path]
		if !found {
			file = next()
			places := maps.Clone(*chosen.Load())
			places[file.place] = file
			chosen.Store(&places)
			http.Redirect(w, r, file.place, http.StatusFound)
			return
		}
		var start int
		if _, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d", &start); maxRange > 0 {
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", start, start+maxRange-1))
		}
		w.Header().Set("ETag", `"`+file.etag+`"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(file.data))
	}))
	t.Cleanup(server.Close)
	return newClient(t, server.URL)
}

func openPart(t *testing.T, client *fetch.Client) *fetch.Part {
	part, err := client.OpenPart(t.Context(), "file", fetch.Range{Length: 1}, 0)
	testenv.Check(t, err)
	testenv.Check(t, part.Close())
	return part
}

func edited(at int) []byte {
	data := slices.Clone(content)
	data[at]++
	return data
}

func TestETagIsComparedOnlyWithinOnePlace(t *testing.T) {
	for situation, test := range map[string]struct {
		later copyAt
		same  bool
	}{
		"unchanged":                 {copyAt{"/a", "1", content}, true},
		"replaced in place":         {copyAt{"/a", "2", edited(size / 2)}, false},
		"equal bytes elsewhere":     {copyAt{"/b", "2", content}, true},
		"equal ETag, another start": {copyAt{"/b", "1", edited(33_000)}, false},
		"equal ETag, another end":   {copyAt{"/b", "1", edited(size - 5000)}, false},
	} {
		var now atomic.Pointer[copyAt]
		now.Store(&copyAt{"/a", "1", content})
		client := redirector(t, 0, func() copyAt { return *now.Load() })
		validator, _ := openPart(t, client).Validator()
		_, err := client.Get(t.Context(), "file", size, nil)
		testenv.Check(t, err)
		now.Store(&test.later)
		if got := openPart(t, client).Matches(validator); got != test.same {
			t.Errorf("%s: the copies match: %t", situation, got)
		}
		if got, err := client.Get(t.Context(), "file", size, nil); !bytes.Equal(got, test.later.data) {
			t.Errorf("%s: a conditional request gave the earlier copy: %v", situation, err)
		}
	}
}

func TestEqualFileOnAnotherMirrorMatches(t *testing.T) {
	dirs := []string{t.TempDir(), t.TempDir()}
	for i, dir := range dirs {
		testenv.WriteFile(t, filepath.Join(dir, "file"), content)
		testenv.Check(t, os.Chtimes(filepath.Join(dir, "file"), time.Time{}, time.Unix(int64(1+i), 0)))
	}
	mirrors := newClient(t, dirs...).Mirrors()
	if validator, _ := openPart(t, mirrors[0]).Validator(); !openPart(t, mirrors[1]).Matches(validator) {
		t.Error("its date makes it another file")
	}
}

func TestTransferResumesWhereTheRedirectLed(t *testing.T) {
	var turn atomic.Int64
	client := redirector(t, size/10, func() copyAt {
		n := turn.Add(1)
		return copyAt{fmt.Sprint("/", n), fmt.Sprint(n), content}
	})
	got, err := client.Get(t.Context(), "file", size, nil)
	if !bytes.Equal(got, content) || client.Fetched() != size {
		t.Errorf("%v after %d bytes", err, client.Fetched())
	}
}

func TestServerCannotPutCredentialsIntoAnError(t *testing.T) {
	for _, answer := range []http.HandlerFunc{
		func(w http.ResponseWriter, r *http.Request) {
			_, password, _ := r.BasicAuth()
			w.WriteHeader(http.StatusForbidden)
			_, _ = fmt.Fprintf(w, "<Error><Code>Denied</Code><Message>%s, %s and %s are wrong</Message></Error>", password, r.URL.Query().Get("token"), r.Header.Get("Authorization"))
		},
		func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Location", "http://[/?"+r.URL.RawQuery)
			w.WriteHeader(http.StatusFound)
		},
	} {
		server := httptest.NewServer(answer)
		_, err := newClient(t, strings.Replace(server.URL, "//", "//u:hunter2@", 1)+"?token=hunter3").Get(t.Context(), "file", 1, nil)
		if server.Close(); err == nil || strings.Contains(err.Error(), "hunter") || strings.Contains(err.Error(), "dTpodW50") {
			t.Errorf("got %v", err)
		}
	}
}

func TestRedirectCannotPassForASuccessfulWrite(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			http.Redirect(w, r, "/login", http.StatusFound)
		}
	}))
	defer server.Close()
	write := fetch.Request{Method: http.MethodPut, Name: "file", Body: io.NewSectionReader(strings.NewReader("text"), 0, 4)}
	if err := newClient(t, server.URL).Do(t.Context(), write, nil); err == nil || !strings.Contains(err.Error(), "refused a redirect") {
		t.Errorf("got %v", err)
	}
}
