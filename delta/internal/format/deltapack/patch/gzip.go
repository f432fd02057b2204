package patch

import (
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// gunzip returns the header and the content of a file that is exactly one gzip member.
func gunzip(file []byte) (header, plain []byte, ok bool) {
	in := bytes.NewReader(file)
	r, err := gzip.NewReader(in)
	if err != nil {
		return nil, nil, false
	}
	r.Multistream(false)
	header = file[:len(file)-in.Len()]
	plain, err = io.ReadAll(io.LimitReader(r, int64(maxText-len(header)+1)))
	return header, plain, err == nil && in.Len() == 0 && len(header)+len(plain) <= maxText
}

// regzip returns the file that the system's zlib makes of plain, under the given header.
func regzip(header, plain []byte, level int) ([]byte, error) {
	const zlibHeaderSize = 10
	var out bytes.Buffer
	w, err := filecodec.Recipe{Kind: filecodec.Gzip, Level: level}.NewWriter(&out, int64(len(plain)))
	if err != nil {
		return nil, err
	}
	_, err = w.Write(plain)
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, err
	}
	return append(bytes.Clone(header), out.Bytes()[zlibHeaderSize:]...), nil
}
