package fileimage

import (
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestImageIsCheckedByWhicheverHashIsGiven(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(t.TempDir(), "image")
	sum1, sum256, sum512 := sha1.Sum(f.image), sha256.Sum256(f.image), sha512.Sum512(f.image)
	for _, f.Spec = range []Spec{{SHA1: sum1[:]}, {SHA256: sum256[:]}, {SHA512: sum512[:]}} {
		for _, want := range []error{format.ErrMismatch, nil} {
			f.image[1000] ^= 1
			testenv.WriteFile(t, path, f.image)
			if err := f.Stage(t.Context(), path); !errors.Is(err, want) {
				t.Errorf("%+v: got %v, want %v", f.Spec, err, want)
			}
		}
	}
}

func TestRottenHashDoesNotCondemnGoodData(t *testing.T) {
	f := newFixture(t)
	_, err := f.Download(t.Context())
	testenv.Check(t, err)
	path := directory(f.Dir).path(chunksFile)
	sums := testenv.ReadFile(t, path)
	sums[sha256.Size] ^= 1
	testenv.WriteFile(t, path, sums)
	f.expectCompleteOffline(t)
}
