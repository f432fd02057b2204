// Package bounded reads local files whose size nothing vouches for.
package bounded

import (
	"bytes"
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
	var size int64
	if info, err := file.Stat(); err == nil {
		size = info.Size()
	}
	if size <= limit {
		data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
		if _, err := data.ReadFrom(io.LimitReader(file, limit+1)); int64(data.Len()) <= limit {
			return data.Bytes(), err
		}
	}
	return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", path, limit)
}
