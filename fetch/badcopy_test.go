package fetch_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// readUntilGood checks the file only after streaming it.
func readUntilGood(t *testing.T, c *fetch.Client) error {
	return c.UntilGood(t.Context(), func(from *fetch.Client) error {
		body, err := from.Open(t.Context(), name)
		if err != nil {
			return err
		}
		defer body.Close()
		data, err := io.ReadAll(body)
		if err != nil {
			return err
		}
		return fetch.BadCopy(same(data, content))
	})
}

func TestCachedBadCopyIsPassed(t *testing.T) {
	dir := serve(t, mirror.Faults{}).Dir
	for _, obliges := range []bool{true, false} {
		for kind, held := range map[string][]byte{"old": make([]byte, size), "half": content[:size/8], "missing": nil, "page": []byte("<html>")} {
			check := func(call string, run func(*testing.T, *fetch.Client) error) {
				cache := mirror.NewCache(t, dir, obliges)
				cache.Hold(name, held)
				// An index that is not there is no bad copy.
				absent := call == "Get" && !obliges && (kind == "missing" || kind == "page")
				if err := run(t, newClient(t, cache.URL)); (err != nil) != absent {
					t.Errorf("%s, %s copy, cache obliges %v: %v", call, kind, obliges, err)
				}
			}
			for call, run := range calls {
				check(call, run)
			}
			check("UntilGood", readUntilGood)
		}
	}
}

func TestReloadMendsTheCacheForOthers(t *testing.T) {
	cache := mirror.NewCache(t, serve(t, mirror.Faults{}).Dir, true)
	cache.Hold(name, make([]byte, size))
	for _, want := range []int64{2, 1} {
		client := newClient(t, cache.URL)
		if err := download(t, client, nil); err != nil || client.Requests() != want {
			t.Errorf("%v after %d requests, want %d", err, client.Requests(), want)
		}
	}
}

func TestOtherMirrorsComeBeforeASecondTry(t *testing.T) {
	for call, run := range map[string]func(*testing.T, *fetch.Client) error{"Download": calls["Download"], "UntilGood": readUntilGood} {
		bad, good := serve(t, mirror.Faults{Corrupt: true}), serve(t, mirror.Faults{})
		client := newClient(t, bad.URL, good.URL)
		if err := run(t, client); err != nil || client.Requests() != 2 || client.Supplier() != good.URL {
			t.Errorf("%s: %v after %d requests, from %s", call, err, client.Requests(), client.Supplier())
		}
		alone := newClient(t, bad.URL)
		if err := run(t, alone); !errors.Is(err, fetch.ErrCorrupt) || alone.Requests() != 3 {
			t.Errorf("%s with no good copy: %v after %d requests", call, err, alone.Requests())
		}
	}
}

func TestLargeBadFileIsTransferredOnlyTwice(t *testing.T) {
	server := serve(t, mirror.Faults{})
	large := slices.Repeat(content, 10)
	testenv.WriteFile(t, filepath.Join(server.Dir, name), large)
	client := newClient(t, server.URL)
	err := client.ReadAt(t.Context(), name, large, 0, func([]byte) error { return errors.New("wrong") })
	if !errors.Is(err, fetch.ErrCorrupt) || !strings.Contains(err.Error(), "wrong") || client.Fetched() != 2*int64(len(large)) {
		t.Errorf("%v after %d bytes", err, client.Fetched())
	}
}

// An upload that keeps a file's size and time leaves its validator as it was.
func TestFreshReplacesOurOwnCopy(t *testing.T) {
	server := serve(t, mirror.Faults{})
	client := newClient(t, server.URL)
	for _, step := range []struct {
		written string
		client  *fetch.Client
		want    string
	}{{"bad", client, "bad"}, {"new", client, "bad"}, {"new", client.Fresh().Sub("."), "new"}, {"new", client, "new"}} {
		path := filepath.Join(server.Dir, "index")
		testenv.WriteFile(t, path, []byte(step.written))
		testenv.Check(t, os.Chtimes(path, time.Time{}, time.Unix(1000, 0)))
		if got, err := step.client.Get(t.Context(), "index", 3, nil); string(got) != step.want {
			t.Fatalf("got %q, %v; want %q", got, err, step.want)
		}
	}
}

func TestOnlyAListedFileIsSoughtPastACachedAbsence(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.RawQuery == "" { // The cache ignores a client's wishes.
			http.NotFound(w, r)
			return
		}
		_, _ = io.WriteString(w, "here")
	}))
	defer server.Close()
	client := newClient(t, server.URL)
	if _, err := client.Get(t.Context(), name, 100, nil); !errors.Is(err, fetch.ErrNotFound) || client.Requests() != 1 {
		t.Errorf("not listed: %v after %d requests", err, client.Requests())
	}
	if data, err := client.GetListed(t.Context(), name, 100, nil); string(data) != "here" {
		t.Errorf("listed: %q, %v", data, err)
	}
}
