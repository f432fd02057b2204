package s3mirror

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/cachecontrol"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

const index = "sha512sum.txt"

func objectName(n int) string { return fmt.Sprintf("t.deltapack/%032x.pack", n) }

func open(t *testing.T, b *objectstore.Bucket, log io.Writer) *Mirror {
	m, err := New(b.URL(), slog.New(slog.NewTextHandler(log, nil)), nil)
	testenv.Check(t, err)
	return m
}

func locked(t *testing.T, b *objectstore.Bucket, log io.Writer) *Mirror {
	m := open(t, b, log)
	lock, err := m.Lock(t.Context())
	testenv.Check(t, err)
	t.Cleanup(func() { _ = lock.Close() })
	return m
}

func setLease(t *testing.T, renewal, lifetime time.Duration) {
	oldRenewal, oldLifetime := leaseRenewal, leaseLifetime
	leaseRenewal, leaseLifetime = renewal, lifetime
	t.Cleanup(func() { leaseRenewal, leaseLifetime = oldRenewal, oldLifetime })
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("want an error with %q, got %v", want, err)
	}
}

func TestBucketFilesAreWrittenReadListedAndRemoved(t *testing.T) {
	var log bytes.Buffer
	b := objectstore.NewBucket(t)
	m, ctx := locked(t, b, &log), t.Context()
	large := bytes.Repeat([]byte("0123456789a"), 64<<10)
	for name, data := range map[string][]byte{index: []byte("text"), "empty": {}, objectName(1): large} {
		if _, err := m.Open(ctx, name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s before it is written: %v", name, err)
		}
		testenv.Check(t, publish.WriteFile(ctx, m, name, data))
		file, err := m.Open(ctx, name)
		testenv.Check(t, err)
		if got, err := io.ReadAll(io.NewSectionReader(file, 0, file.Size()+1)); !bytes.Equal(got, data) {
			t.Errorf("%s has %d bytes: %v", name, len(got), err)
		}
	}
	testenv.Check(t, errors.Join(m.Remove(ctx, "empty"), m.Remove(ctx, "empty")))
	for dir, want := range map[string][]publish.Entry{".": {{Name: index, Size: 4}}, "t.deltapack": {{Name: objectName(1), Size: int64(len(large))}}, "t": nil} {
		if got, err := m.List(ctx, dir); !slices.Equal(got, want) || err != nil {
			t.Errorf("%s holds %v: %v", dir, got, err)
		}
	}
	if log.Len() > 0 {
		t.Errorf("a store with conditional writes drew %q", &log)
	}
}

func TestBucketHasNoDirectoryToRemove(t *testing.T) {
	m := locked(t, objectstore.NewBucket(t), io.Discard)
	testenv.Check(t, errors.Join(publish.WriteFile(t.Context(), m, "dir/file", nil), m.Remove(t.Context(), "dir/")))
	if files, err := m.List(t.Context(), "dir"); len(files) != 1 || err != nil {
		t.Errorf("the directory holds %v: %v", files, err)
	}
}

func TestBucketObjectsGetTheirCacheHeadersAndAreCounted(t *testing.T) {
	b := objectstore.NewBucket(t)
	m := locked(t, b, io.Discard)
	var reported [2]int64
	m.progress.report = func(done, total int64) { reported = [2]int64{done, total} }
	b.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		want := cachecontrol.Revalidate
		if b.NameOf(r) == objectName(1) {
			want = cachecontrol.Forever
		}
		if got := r.Header.Get("Cache-Control"); r.Method == http.MethodPut && got != want {
			t.Errorf("%s came with %q", b.NameOf(r), got)
		}
		store.ServeHTTP(w, r)
	})
	testenv.Check(t, errors.Join(publish.WriteFile(t.Context(), m, objectName(1), []byte("abc")), publish.WriteFile(t.Context(), m, index, []byte("text"))))
	if reported != [2]int64{3, 3} {
		t.Errorf("the progress is %v", reported)
	}
}

// stores are ways in which a store may treat conditions.
var stores = map[string]objectstore.Interceptor{
	"obeys": nil,
	"ignores": func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		r.Header.Del("If-Match")
		r.Header.Del("If-None-Match")
		store.ServeHTTP(w, r)
	},
	"wants no quotes in": func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.Contains(r.Header.Get("If-Match"), `"`) {
			objectstore.Refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
		} else {
			store.ServeHTTP(w, r)
		}
	},
	"rejects":          rejectConditions(http.StatusNotImplemented),
	"rejects with 400": rejectConditions(http.StatusBadRequest),
}

func rejectConditions(status int) objectstore.Interceptor {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Header.Get("If-Match")+r.Header.Get("If-None-Match") == "" {
			store.ServeHTTP(w, r)
		} else {
			objectstore.Refuse(w, status, "NotImplemented")
		}
	}
}

func TestBucketIndexThatChangedMeanwhileIsNotReplaced(t *testing.T) {
	setLease(t, 100*time.Millisecond, time.Minute)
	for kind, store := range stores {
		for _, existed := range []bool{false, true} {
			var log bytes.Buffer
			b := objectstore.NewBucket(t)
			b.Intercept(store)
			m := locked(t, b, &log)
			if existed {
				testenv.Check(t, b.Put(index, []byte("first")))
			}
			_, _ = m.Open(t.Context(), index)
			testenv.Check(t, b.Put(index, []byte("another's")))
			expectError(t, publish.WriteFile(t.Context(), m, index, []byte("ours")), "another publisher has changed it")
			if got, err := b.Get(index); string(got) != "another's" || strings.Contains(log.String(), "lacks conditional writes") != (kind == "ignores" || strings.HasPrefix(kind, "rejects")) {
				t.Errorf("a store that %s conditions: the index is %q, %v; the log is %q", kind, got, err, &log)
			}
		}
	}
}

func TestBucketWriteWhoseAnswerIsLostSucceeds(t *testing.T) {
	b := objectstore.NewBucket(t)
	m := locked(t, b, io.Discard)
	_, _ = m.Open(t.Context(), index)
	var lost atomic.Bool
	b.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if b.NameOf(r) == index && !lost.Swap(true) {
			store.ServeHTTP(httptest.NewRecorder(), r)
			objectstore.Refuse(w, http.StatusInternalServerError, "InternalError")
		} else {
			store.ServeHTTP(w, r)
		}
	})
	testenv.Check(t, errors.Join(publish.WriteFile(t.Context(), m, index, []byte("one")), publish.WriteFile(t.Context(), m, index, []byte("two"))))
}

func TestBucketLeaseKeepsASecondPublisherOutUntilItIsClosed(t *testing.T) {
	setLease(t, 100*time.Millisecond, time.Minute)
	b := objectstore.NewBucket(t)
	lock, err := open(t, b, io.Discard).Lock(t.Context())
	testenv.Check(t, err)
	_, err = open(t, b, io.Discard).Lock(t.Context())
	expectError(t, err, "another deltafs is publishing")
	testenv.Check(t, lock.Close())
	if names, err := b.Names(); len(names) > 0 || err != nil {
		t.Errorf("the bucket holds %q: %v", names, err)
	}
}

func TestBucketPublisherThatFallsSilentIsReplacedAndThenChangesNothing(t *testing.T) {
	setLease(t, 50*time.Millisecond, 300*time.Millisecond)
	b := objectstore.NewBucket(t)
	first := locked(t, b, io.Discard)
	first.lease.stop()
	second := locked(t, b, io.Discard)
	second.lease.stop()
	testenv.Check(t, publish.WriteFile(t.Context(), second, index, []byte("second")))
	expectError(t, first.Remove(t.Context(), index), "taken over")
	expectError(t, publish.WriteFile(t.Context(), first, index, nil), "taken over")
	expectError(t, first.lease.Close(), "taken over")
	if names, err := b.Names(); !slices.Equal(names, []string{leaseName, index}) {
		t.Errorf("the bucket holds %q: %v", names, err)
	}
}

func TestBucketThatFallsSilentIsGivenUp(t *testing.T) {
	defer func(old time.Duration) { stallTimeout = old }(stallTimeout)
	stallTimeout = 300 * time.Millisecond
	b := objectstore.NewBucket(t)
	b.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		w.Header().Set("Content-Length", "100")
		w.Header().Set("ETag", `"1"`)
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	_, err := open(t, b, io.Discard).Open(t.Context(), index)
	expectError(t, err, "stalled")
}
