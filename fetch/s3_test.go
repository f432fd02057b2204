package fetch_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/objectstore"
)

func bucketClient(t *testing.T, stallTimeout time.Duration, store http.HandlerFunc) *fetch.Client {
	server := httptest.NewServer(store)
	t.Cleanup(server.Close)
	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL_S3": server.URL, "AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_SESSION_TOKEN": "token",
		"AWS_CONFIG_FILE": "/nonexistent", "AWS_SHARED_CREDENTIALS_FILE": "/nonexistent", "AWS_PROFILE": "", "AWS_EC2_METADATA_DISABLED": "true",
	} {
		t.Setenv(name, value)
	}
	client, err := fetch.New([]string{"s3://tree/prefix"}, fetch.Options{StallTimeout: stallTimeout})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	return client
}

func TestBucketsRegionIsLearntOnce(t *testing.T) {
	refusals := 0
	client := bucketClient(t, 0, func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/s3/") {
			refusals++
			w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
			w.WriteHeader(http.StatusMovedPermanently)
		}
		_, _ = io.WriteString(w, r.URL.EscapedPath()+" "+r.Header.Get("X-Amz-Security-Token"))
	})
	for range 2 {
		if got, err := client.Get(t.Context(), "a+b c", 100, nil); string(got) != "/tree/prefix/a%2Bb%20c token" || refusals != 1 {
			t.Errorf("got %q, %v, after %d refusals", got, err, refusals)
		}
	}
}

func TestBucketsKeysGoNowhereElse(t *testing.T) {
	plain := serve(t, mirror.Faults{})
	for _, target := range []string{plain.URL + "/file", "s3://other/file"} {
		client := bucketClient(t, 0, func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, target, http.StatusFound) })
		if _, err := client.Get(t.Context(), "file", 100, nil); err == nil || !strings.Contains(err.Error(), "refused a redirect") || len(plain.Requests()) > 0 {
			t.Errorf("a redirect to %s: %v", target, err)
		}
		if _, err := client.At("s3://other/prefix"); err == nil {
			t.Error("metadata may name a bucket")
		}
	}
}

// useProcess has the keys come from a shell script, which runs in a directory of its own.
func useProcess(t *testing.T, script string) (dir string) {
	dir = t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "script"), []byte("cd "+dir+"\n"+script))
	testenv.WriteFile(t, filepath.Join(dir, "config"), []byte("[default]\ncredential_process = sh "+dir+"/script"))
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(dir, "config"))
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	return dir
}

func TestCredentialProcessThatHangsIsRunAgain(t *testing.T) {
	client := bucketClient(t, time.Second, func(http.ResponseWriter, *http.Request) {})
	// The child outlives the shell, and keeps its output open.
	dir := useProcess(t, `mkfifo pipe && cat pipe; echo '{"Version": 1, "AccessKeyId": "P", "SecretAccessKey": "p"}'`)
	_, err := client.Get(t.Context(), "file", 100, nil)
	testenv.Check(t, err)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "pipe"), nil, 0))
}

func TestKeysThatTheStoreCallsExpiredAreRenewed(t *testing.T) {
	client := bucketClient(t, 0, func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "Credential=xx/") {
			objectstore.Refuse(w, http.StatusBadRequest, "ExpiredToken")
		}
	})
	if _, err := client.Get(t.Context(), "file", 100, nil); !errors.Is(err, fetch.ErrRefused) || client.Requests() != 1 {
		t.Errorf("fixed keys: %v after %d requests", err, client.Requests())
	}
	useProcess(t, `printf x >>runs; printf '{"Version": 1, "AccessKeyId": "%s", "SecretAccessKey": "p"}' $(cat runs)`)
	_, err := client.Get(t.Context(), "file", 100, nil)
	testenv.Check(t, err)
}

func TestLabelsThatChangeNoBytesAreIgnored(t *testing.T) {
	for _, label := range []string{"aws-chunked", "identity, aws-chunked", "UTF-8"} {
		client := bucketClient(t, 0, func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(labelled{w, label}, r, "", time.Time{}, bytes.NewReader(content))
		})
		for call, read := range calls {
			if err := read(t, client); err != nil || client.IgnoresRange() {
				t.Errorf("%s of a file labelled %s: %v", call, label, err)
			}
		}
	}
}

type labelled struct {
	http.ResponseWriter
	encoding string
}

func (w labelled) WriteHeader(status int) {
	w.Header().Set("Content-Encoding", w.encoding)
	w.ResponseWriter.WriteHeader(status)
}
