package fetch_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestHostThatLimitsTransfersGetsFewer(t *testing.T) {
	t.Parallel()
	const readers, each = 16, 5
	client := newClient(t, serve(t, mirror.Faults{MaxInFlight: 2, Latency: 20 * time.Millisecond}).URL)
	var group errgroup.Group
	for range readers {
		group.Go(func() (err error) {
			for range each {
				err = errors.Join(err, client.ReadAt(t.Context(), name, make([]byte, 100), 5, nil))
			}
			return err
		})
	}
	if err := group.Wait(); err != nil || client.Requests() > 2*readers*each {
		t.Errorf("%v after %d requests for %d reads", err, client.Requests(), readers*each)
	}
}

func TestLongTransferGivesWayOnAHostWithOneSlot(t *testing.T) {
	t.Parallel()
	server := serve(t, mirror.Faults{MaxInFlight: 1, StallAfter: size / 2})
	client, err := fetch.New([]string{server.URL}, fetch.Options{StallTimeout: time.Hour})
	testenv.Check(t, err)
	long, err := client.Open(t.Context(), name)
	testenv.Check(t, err)
	defer long.Close()
	testenv.Check(t, client.ReadAt(t.Context(), name, make([]byte, 100), 5, nil))
	server.Set(mirror.Faults{})
	got, err := io.ReadAll(long)
	testenv.Check(t, errors.Join(err, same(got, content)))
}

func TestRetryAfterIsObeyed(t *testing.T) {
	const date = "Sun, 06 Nov 1994 08:49:3"
	for _, after := range []string{"2", date + "9 GMT"} {
		t.Run(after, func(t *testing.T) {
			t.Parallel()
			var refusedAt atomic.Pointer[time.Time]
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				if refusedAt.CompareAndSwap(nil, new(time.Now())) {
					w.Header().Set("Date", date+"7 GMT")
					w.Header().Set("Retry-After", after)
					w.WriteHeader(http.StatusTooManyRequests)
				} else if early := 2*time.Second - time.Since(*refusedAt.Load()); early > 0 {
					t.Errorf("asked again %v early", early)
				}
			}))
			defer server.Close()
			_, err := newClient(t, server.URL).Get(t.Context(), "index", 1, nil)
			testenv.Check(t, err)
		})
	}
}

func TestLongPauseIsLeftToAnotherMirrorOrReported(t *testing.T) {
	busy := serve(t, mirror.Faults{Status: http.StatusServiceUnavailable, RetryAfter: "100"})
	testenv.Check(t, download(t, newClient(t, busy.URL, serve(t, mirror.Faults{}).URL), nil))
	busy.Set(mirror.Faults{Status: http.StatusServiceUnavailable, RetryAfter: "86400"})
	client := newClient(t, busy.URL)
	if err := download(t, client, nil); !errors.Is(err, fetch.ErrUnavailable) || !strings.Contains(err.Error(), "24h") || client.Requests() != 1 {
		t.Errorf("%v after %d requests", err, client.Requests())
	}
}

func TestRefusalIsCalledOne(t *testing.T) {
	stated := func(code, message string) string {
		return "<?xml version='1.0'?><Error><Code>" + code + "</Code><Message>" + message + "</Message></Error>"
	}
	for _, test := range []struct {
		status            int
		query, body, want string
		mayBeMissing      bool
	}{
		{http.StatusForbidden, "", "<html>403</html>", "403 Forbidden", true},
		{http.StatusForbidden, "", stated("AccessDenied", "Access Denied"), "AccessDenied", true},
		{http.StatusForbidden, "?s=1", stated("AccessDenied", "Request has expired"), "Request has expired", false},
		{http.StatusForbidden, "?s=1", stated("SignatureDoesNotMatch", "&#13;"), "SignatureDoesNotMatch", false},
		{http.StatusForbidden, "", stated("InvalidAccessKeyId", "No such key"), "InvalidAccessKeyId", false},
		{http.StatusBadRequest, "?s=1", stated("ExpiredToken", "Too late"), "ExpiredToken", false},
		{http.StatusGone, "?s=1", "", "may have expired", true},
		{http.StatusUnauthorized, "", "", "password or token", false},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(test.status)
			_, _ = io.WriteString(w, test.body)
		}))
		err := download(t, newClient(t, server.URL+test.query), nil)
		server.Close()
		if !errors.Is(err, fetch.ErrRefused) || errors.Is(err, fetch.ErrNotFound) != test.mayBeMissing ||
			!strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "not found") || strings.Contains(err.Error(), "\r") {
			t.Errorf("%d %s: %v", test.status, test.body, err)
		}
	}
}
