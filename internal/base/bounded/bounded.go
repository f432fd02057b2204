// Package bounded reads local files whose size nothing vouches for.
package bounded

import (
	"fmt"
	"io"
	"os"
)

// ReadFile is os.ReadFile for a file of at most limit bytes. Its errors name the file.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// A pipe or a device states no size, so the reading is bounded too.
	if info, err := file.Stat(); err != nil || info.Size() <= limit {
		data, err := io.ReadAll(io.LimitReader(file, limit+1))
		if int64(len(data)) <= limit {
			return data, err
		}
	}
	return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", path, limit)
}
