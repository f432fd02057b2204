package speedupdate

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/ulikunitz/xz/lzma"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

type compression string

const (
	compressionBrotli compression = "brotli"
	compressionZstd   compression = "zstd"
	compressionLZMA   compression = "lzma"
	compressionRaw    compression = "raw"
)

type patchType string

const (
	patchVCDIFF patchType = "vcdiff"
	// patchXdelta is how the example in the format's JSON schema spells patchVCDIFF.
	patchXdelta patchType = "xdelta"
	patchZstd   patchType = "zstd"
	// patchRaw is the new file itself, as in an add.
	patchRaw patchType = "raw"
)

const (
	// maxDictionary bounds the old file of a zstd patch, which has to be in memory.
	maxDictionary = 512 << 20
)

// decode writes what the payload in stands for, and never more than the piece's size.
func (p piece) decode(w io.Writer, base *io.SectionReader, in io.Reader) error {
	limit := p.maxPayload()
	plain, release, err := decompress(p.compression, in, limit)
	if err != nil {
		return err
	}
	defer release()
	switch plain = io.LimitReader(plain, limit); p.patch {
	case patchRaw:
	case patchVCDIFF, patchXdelta:
		plain = vcdiff.NewReader(plain, base)
	case patchZstd:
		patched, release, err := newZstdPatch(plain, base)
		if err != nil {
			return err
		}
		defer release()
		plain = patched
	default:
		return fmt.Errorf("the patch type %.40q is unknown", p.patch)
	}
	if _, err := io.Copy(w, io.LimitReader(plain, p.result.size)); err != nil {
		return err
	}
	if n, _ := io.ReadFull(plain, make([]byte, 1)); n > 0 {
		return fmt.Errorf("it %w: it expands to more than %d bytes", format.ErrMismatch, p.result.size)
	}
	return nil
}

var brotliDecoders = sync.Pool{New: func() any { return brotli.NewReader(nil) }}

// decompress opens a payload, of which at most limit plain bytes will be read.
func decompress(kind compression, in io.Reader, limit int64) (plain io.Reader, release func(), err error) {
	switch kind {
	case compressionRaw:
		return in, func() {}, nil
	case compressionBrotli:
		decoder := brotliDecoders.Get().(*brotli.Reader)
		return decoder, func() { brotliDecoders.Put(decoder) }, decoder.Reset(in)
	case compressionLZMA:
		plain, err = newLZMA(in, limit)
		return plain, func() {}, err
	case compressionZstd:
		return filecodec.NewZstdReader(in)
	}
	return nil, nil, fmt.Errorf("the compression %.40q is unknown", kind)
}

// newLZMA reads the legacy .lzma format, with a dictionary no larger than can be of use.
func newLZMA(in io.Reader, limit int64) (io.Reader, error) {
	header := make([]byte, lzma.HeaderLen)
	if _, err := io.ReadFull(in, header); err != nil {
		return nil, fmt.Errorf("read the LZMA header: %w", err)
	}
	dictionary := min(int64(binary.LittleEndian.Uint32(header[1:])), limit, filecodec.MaxWindow)
	binary.LittleEndian.PutUint32(header[1:], uint32(dictionary))
	return lzma.ReaderConfig{DictCap: filecodec.MaxWindow}.NewReader(bufio.NewReader(io.MultiReader(bytes.NewReader(header), in)))
}

func newZstdPatch(in io.Reader, base *io.SectionReader) (plain io.Reader, release func(), err error) {
	if base.Size() > maxDictionary {
		return nil, nil, fmt.Errorf("the old file of a zstd patch has more than %d bytes", maxDictionary)
	}
	dictionary := make([]byte, base.Size())
	if _, err := io.ReadFull(base, dictionary); err != nil {
		return nil, nil, err
	}
	return filecodec.NewZstdPatchReader(in, dictionary)
}
