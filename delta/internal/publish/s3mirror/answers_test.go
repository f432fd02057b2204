package s3mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

func TestBucketRequestsAreRepeatedWhereStoresAskForThat(t *testing.T) {
	for code, status := range map[string]int{
		"TooManyRequests": http.StatusTooManyRequests, "SlowDown": http.StatusServiceUnavailable, "InternalError": http.StatusInternalServerError,
		"RequestTimeout": http.StatusBadRequest, "ConditionalRequestConflict": http.StatusConflict,
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			var log strings.Builder
			var requests atomic.Int64
			b := objectstore.NewBucket(t)
			b.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
				if requests.Add(1)%2 == 1 {
					objectstore.Refuse(w, status, code)
				} else {
					store.ServeHTTP(w, r)
				}
			})
			m := locked(t, b, &log)
			testenv.Check(t, errors.Join(publish.WriteFile(t.Context(), m, objectName(1), []byte("abc")), m.Remove(t.Context(), objectName(2))))
			if got, err := b.Get(objectName(1)); string(got) != "abc" || log.Len() > 0 {
				t.Errorf("the object is %q, %v; the log is %q", got, err, &log)
			}
		})
	}
}

func TestBucketsOwnReasonIsShownAndNoRefusalPassesForAMissingFile(t *testing.T) {
	b := objectstore.NewBucket(t)
	m := locked(t, b, io.Discard)
	b.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, "<Error><Code>AccessDenied</Code><Message>Storage cap exceeded</Message></Error>")
	})
	expectError(t, publish.WriteFile(t.Context(), m, objectName(1), []byte("abc")), "Storage cap exceeded")
	for _, name := range []string{index, objectName(1)} {
		_, err := m.Open(t.Context(), name)
		if expectError(t, err, "Storage cap exceeded"); errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s counts as missing", name)
		}
	}
}

func TestBucketLeaseSurvivesARenewalWhoseAnswerNeverComes(t *testing.T) {
	setLease(t, 50*time.Millisecond, time.Minute)
	for _, kind := range []string{"obeys", "ignores"} {
		b := objectstore.NewBucket(t)
		b.Intercept(stores[kind])
		m := locked(t, b, io.Discard)
		m.lease.stop()
		ctx, giveUp := context.WithCancel(t.Context())
		b.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if r.Method != http.MethodPut {
				store.ServeHTTP(w, r)
				return
			}
			store.ServeHTTP(httptest.NewRecorder(), r)
			giveUp()
			<-r.Context().Done()
		})
		expectError(t, m.lease.confirm(ctx, 0), "canceled")
		b.Intercept(stores[kind])
		testenv.Check(t, m.lease.confirm(t.Context(), 0))
	}
}

func TestBucketListingIsFollowedThroughItsPages(t *testing.T) {
	b := objectstore.NewBucket(t)
	b.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		token := r.URL.Query().Get("continuation-token")
		_, _ = fmt.Fprintf(w, `<ListBucketResult><EncodingType>url</EncodingType><IsTruncated>%t</IsTruncated><NextContinuationToken>%s+</NextContinuationToken>
			<Contents><Key>a+b%%2Bc/mirror/%d</Key><Size>1</Size></Contents></ListBucketResult>`, token != "++", token, len(token))
	})
	if got, err := open(t, b, io.Discard).List(t.Context(), "."); fmt.Sprint(got) != "[{0 1} {1 1} {2 1}]" {
		t.Errorf("got %v, %v", got, err)
	}
}
