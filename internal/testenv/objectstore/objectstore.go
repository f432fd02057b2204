// Package objectstore gives tests an S3 store on loopback. That is gofakes3, or the
// real server at DELTAFS_TEST_S3_ENDPOINT, which must know [AccessKey] and [SecretKey].
package objectstore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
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
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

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
	// direct reaches the store without interceptors.
	direct       *minio.Core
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
	s := new(server)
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
		"AWS_CONFIG_FILE": "/nonexistent", "AWS_SHARED_CREDENTIALS_FILE": "/nonexistent",
	} {
		err = cmp.Or(err, os.Setenv(name, value))
	}
	if err == nil {
		s.direct, err = minio.NewCore(httptest.NewServer(store).Listener.Addr().String(),
			&minio.Options{Creds: credentials.NewStaticV4(AccessKey, SecretKey, ""), Region: "us-east-1"})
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
	testenv.Check(t, s.direct.MakeBucket(context.Background(), b.Name, minio.MakeBucketOptions{}))
	if IsReal() {
		testenv.Check(t, s.direct.SetBucketPolicy(context.Background(), b.Name, fmt.Sprintf(readerPolicy, ReaderKey, b.Name)))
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

// Names returns the names of the mirror's files, sorted.
func (b *Bucket) Names() (names []string, err error) {
	for object := range b.server.direct.ListObjectsIter(context.Background(), b.Name, minio.ListObjectsOptions{Recursive: true}) {
		if object.Err != nil {
			return nil, object.Err
		}
		names = append(names, strings.TrimPrefix(object.Key, Prefix+"/"))
	}
	return names, nil
}

// Put stores one file.
func (b *Bucket) Put(name string, data []byte) error {
	_, err := b.server.direct.PutObject(context.Background(), b.Name, Prefix+"/"+name, bytes.NewReader(data), int64(len(data)), "", "",
		minio.PutObjectOptions{DisableContentSha256: true})
	return err
}

// Get returns one file.
func (b *Bucket) Get(name string) ([]byte, error) {
	body, _, _, err := b.server.direct.GetObject(context.Background(), b.Name, Prefix+"/"+name, minio.GetObjectOptions{})
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}

// Fill replaces the mirror with the files below dir, following links. If that is no
// directory, the mirror is left empty.
func (b *Bucket) Fill(dir string) error {
	names, err := b.Names()
	for _, name := range names {
		err = cmp.Or(err, b.server.direct.RemoveObject(context.Background(), b.Name, Prefix+"/"+name, minio.RemoveObjectOptions{}))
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
