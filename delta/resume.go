package delta

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// Token names the generation to [Syncer.Resume], in this process or a later one. It is
// the same for all leases of one open generation.
func (l *Lease) Token() string {
	token, _ := json.Marshal(rawpath.JSON(l.gen.Generation)) // It holds only text and times.
	return string(token)
}

// LocalImage returns the open file of an image that is read in place, and nil for any
// other generation. It is closed with the lease.
func (l *Lease) LocalImage() *os.File {
	if image, ok := l.gen.image.(format.FileImage); ok {
		return image.LocalFile()
	}
	return nil
}

// Resume opens a generation that an earlier process still had open when it ended, even
// if the cache does not list or trust it. Call it before the first update, which
// removes such generations. LocalImage, which may be nil, is what [Lease.LocalImage]
// gave, and stands in for a file that has been replaced since.
func (s *Syncer) Resume(token string, localImage *os.File) (*Lease, error) {
	var gen cache.Generation
	if err := json.Unmarshal([]byte(token), rawpath.JSON(&gen)); err != nil || filepath.Base(string(gen.Key)) != string(gen.Key) {
		return nil, fmt.Errorf("%w: %.100q is not the token of a generation", ErrOptions, token)
	}
	localPath := ""
	if localImage != nil {
		localPath = fmt.Sprint("/proc/self/fd/", localImage.Fd())
	}
	lease, err := s.leaseAs(asOwner, gen, localPath)
	if err != nil {
		return nil, fmt.Errorf("reopening version %s in the cache %s: %w", gen.Version, s.cache.Dir(), err)
	}
	return lease, nil
}
