// Package objectstore gives tests an S3 store on loopback. That is gofakes3, or the
// real server at DELTAFS_TEST_S3_ENDPOINT, which must know [AccessKey] and [SecretKey].
package objectstore

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/deltafs/deltafs/internal/testenv"
)

// The store's users. The reader may only read.
const (
	AccessKey, SecretKey       = "publisher", "publisher-secret"
	ReaderKey, ReaderSecretKey = "reader", "reader-secret"
)

// Interceptor sees each request for a bucket, and may pass it on to the store.
type Interceptor func(w http.ResponseWriter, r *http.Request, store http.Handler)

// server is the process's one store.
type server struct {
	// direct is the store's URL without interceptors.
	direct       string
	interceptors sync.Map
}

// IsReal reports whether the store is a real server.
func IsReal() bool { return os.Getenv("DELTAFS_TEST_S3_ENDPOINT") != "" }

// start also points this process's AWS variables, and so its children's, at the store.
var start = sync.OnceValues(func() (*server, error) {
	store := checkSignatures(gofakes3.New(s3mem.New()).Server())
	if IsReal() {
		target, err := url.Parse(os.Getenv("DELTAFS_TEST_S3_ENDPOINT"))
		if err != nil {
			return nil, err
		}
		proxy := httputil.NewSingleHostReverseProxy(target)
		proxy.ErrorLog, store = log.New(io.Discard, "", 0), proxy
	}
	s := &server{direct: httptest.NewServer(store).URL}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		bucket, _, _ := strings.Cut(r.URL.Path[1:], "/")
		if intercept, ok := s.interceptors.Load(bucket); ok {
			intercept.(Interceptor)(w, r, store)
		} else {
			store.ServeHTTP(w, r)
		}
	}))
	var err error
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			err = cmp.Or(err, os.Unsetenv(name))
		}
	}
	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL": front.URL, "AWS_ACCESS_KEY_ID": AccessKey, "AWS_SECRET_ACCESS_KEY": SecretKey,
		"AWS_CONFIG_FILE": "/nonexistent", "AWS_SHARED_CREDENTIALS_FILE": "/nonexistent", "AWS_EC2_METADATA_DISABLED": "true",
	} {
		err = cmp.Or(err, os.Setenv(name, value))
	}
	return s, err
})

const readerPolicy = `{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": {"AWS": ["arn:aws:iam:::user/%s"]},
	"Action": ["s3:GetObject", "s3:ListBucket"], "Resource": ["arn:aws:s3:::%[2]s", "arn:aws:s3:::%[2]s/*"]}]}`

// Bucket is a new, private bucket.
type Bucket struct {
	Name   string
	server *server
}

// NewBucket starts the store if need be.
func NewBucket(t testing.TB) *Bucket {
	t.Helper()
	s, err := start()
	testenv.Check(t, err)
	b := &Bucket{Name: "b" + strings.ToLower(rand.Text()), server: s}
	_, err = b.do(http.MethodPut, "", nil, nil)
	testenv.Check(t, err)
	if IsReal() {
		_, err = b.do(http.MethodPut, "", url.Values{"policy": {""}}, fmt.Appendf(nil, readerPolicy, ReaderKey, b.Name))
		testenv.Check(t, err)
	}
	t.Cleanup(func() { testenv.Check(t, b.Fill(os.DevNull)) })
	return b
}

// Prefix is where in its bucket a test's mirror lies. It needs escaping.
const Prefix = "a b+c/mirror"

// URL returns the mirror's location.
func (b *Bucket) URL() string { return "s3://" + b.Name + "/" + strings.ReplaceAll(Prefix, " ", "%20") }

// NameOf returns the name within the mirror that a request is for.
func (b *Bucket) NameOf(r *http.Request) string {
	return strings.TrimPrefix(r.URL.Path, "/"+b.Name+"/"+Prefix+"/")
}

// Intercept replaces the bucket's interceptor. Nil removes it.
func (b *Bucket) Intercept(intercept Interceptor) {
	if intercept == nil {
		b.server.interceptors.Delete(b.Name)
	} else {
		b.server.interceptors.Store(b.Name, intercept)
	}
}

// do makes a request with no code of the product's, so that it can judge that.
func (b *Bucket) do(method, path string, query url.Values, body []byte) ([]byte, error) {
	request, err := http.NewRequest(method, b.server.direct+"/"+b.Name+escapePath(path)+"?"+escapeQuery(query), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	sign(request, body)
	answer, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer answer.Body.Close()
	data, err := io.ReadAll(answer.Body)
	if answer.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s %s: %s: %s", method, path, answer.Status, data)
	}
	return data, err
}

// Names returns the names of the mirror's files, sorted.
func (b *Bucket) Names() (names []string, err error) {
	for query := (url.Values{}); ; {
		var page struct {
			Keys        []string `xml:"Contents>Key"`
			IsTruncated bool
		}
		data, err := b.do(http.MethodGet, "", query, nil)
		if err = cmp.Or(err, xml.Unmarshal(data, &page)); err != nil {
			return nil, err
		}
		for _, key := range page.Keys {
			names = append(names, strings.TrimPrefix(key, Prefix+"/"))
			query.Set("marker", key)
		}
		if !page.IsTruncated {
			return names, nil
		}
	}
}

// Put stores one file.
func (b *Bucket) Put(name string, data []byte) error {
	_, err := b.do(http.MethodPut, "/"+Prefix+"/"+name, nil, data)
	return err
}

// Get returns one file.
func (b *Bucket) Get(name string) ([]byte, error) {
	return b.do(http.MethodGet, "/"+Prefix+"/"+name, nil, nil)
}

// Fill replaces the mirror with the files below dir, following links. If that is no
// directory, the mirror is left empty.
func (b *Bucket) Fill(dir string) error {
	names, err := b.Names()
	for _, name := range names {
		_, failure := b.do(http.MethodDelete, "/"+Prefix+"/"+name, nil, nil)
		err = cmp.Or(err, failure)
	}
	return cmp.Or(err, b.upload(os.DirFS(dir), "."))
}

func (b *Bucket) upload(files fs.FS, name string) error {
	if data, err := fs.ReadFile(files, name); err == nil {
		return b.Put(name, data)
	}
	entries, _ := fs.ReadDir(files, name)
	for _, entry := range entries {
		if err := b.upload(files, filepath.Join(name, entry.Name())); err != nil {
			return err
		}
	}
	return nil
}

// Copy returns a directory with the mirror's files.
func (b *Bucket) Copy(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	names, err := b.Names()
	testenv.Check(t, err)
	for _, name := range names {
		data, err := b.Get(name)
		testenv.Check(t, err)
		testenv.WriteFile(t, filepath.Join(dir, name), data)
	}
	return dir
}
