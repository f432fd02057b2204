package fetch_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func bucketClient(t *testing.T, store http.HandlerFunc) *fetch.Client {
	server := httptest.NewServer(store)
	t.Cleanup(server.Close)
	env := map[string]string{"HOME": t.TempDir(), "AWS_ENDPOINT_URL": server.URL, "AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_SESSION_TOKEN": "token"}
	client, err := fetch.New([]string{"s3://tree/prefix"}, fetch.Options{Getenv: func(name string) string { return env[name] }})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	return client
}

func TestBucketsRegionIsLearntOnce(t *testing.T) {
	refusals := 0
	client := bucketClient(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/s3/") {
			refusals++
			w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
			w.WriteHeader(http.StatusMovedPermanently)
		}
		_, _ = io.WriteString(w, r.URL.EscapedPath()+" "+r.Header.Get("X-Amz-Security-Token"))
	})
	for range 2 {
		if got, err := client.Get(t.Context(), "a+b c", 100); string(got) != "/tree/prefix/a%2Bb%20c token" || refusals != 1 {
			t.Errorf("got %q, %v, after %d refusals", got, err, refusals)
		}
	}
}

func TestBucketsKeysGoNowhereElse(t *testing.T) {
	plain := serve(t, mirror.Faults{})
	for _, target := range []string{plain.URL + "/file", "s3://other/file"} {
		client := bucketClient(t, func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, target, http.StatusFound) })
		if _, err := client.Get(t.Context(), "file", 100); err == nil || !strings.Contains(err.Error(), "refused a redirect") || len(plain.Requests()) > 0 {
			t.Errorf("a redirect to %s: %v", target, err)
		}
		if _, err := client.At("s3://other/prefix"); err == nil {
			t.Error("metadata may name a bucket")
		}
	}
}
