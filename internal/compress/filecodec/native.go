package filecodec

import (
	"fmt"
	"io"
	"io/fs"
	"runtime"
	"unsafe"

	"github.com/deltafs/deltafs/internal/compress/native"
)

var (
	libz         = native.NewLibrary("libz.so.1")
	zlibVersion  = libz.Func("zlibVersion")
	deflateInit2 = libz.Func("deflateInit2_")
	deflate      = libz.Func("deflate")
	deflateEnd   = libz.Func("deflateEnd")

	liblzma         = native.NewLibrary("liblzma.so.5")
	lzmaEasyEncoder = liblzma.Func("lzma_easy_encoder")
	lzmaCode        = liblzma.Func("lzma_code")
	lzmaEnd         = liblzma.Func("lzma_end")

	libbz2         = native.NewLibrary("libbz2.so.1")
	bzCompressInit = libbz2.Func("BZ2_bzCompressInit")
	bzCompress     = libbz2.Func("BZ2_bzCompress")
	bzCompressEnd  = libbz2.Func("BZ2_bzCompressEnd")

	libzstd             = native.NewLibrary("libzstd.so.1")
	zstdCreateCCtx      = libzstd.Func("ZSTD_createCCtx")
	zstdSetParameter    = libzstd.Func("ZSTD_CCtx_setParameter")
	zstdSetPledgedSize  = libzstd.Func("ZSTD_CCtx_setPledgedSrcSize")
	zstdCompressStream2 = libzstd.Func("ZSTD_compressStream2")
	zstdIsError         = libzstd.Func("ZSTD_isError")
	zstdFreeCCtx        = libzstd.Func("ZSTD_freeCCtx")

	libraries = map[Kind]*native.Library{Gzip: libz, XZ: liblzma, Bzip2: libbz2, Zstd: libzstd}
)

// cStream is z_stream, lzma_stream and bz_stream at once: on little-endian 64-bit
// systems the fields that a caller sets lie at the same offsets in all three.
type cStream struct {
	nextIn   uintptr
	availIn  uint32
	_        [12]byte
	nextOut  uintptr
	availOut uint32
	_        [220]byte
}

// workspace is the memory that a library keeps pointers into between calls.
type workspace struct {
	stream  cStream
	in, out [bufferSize]byte
}

// nativeWriter feeds a library through its pinned workspace.
type nativeWriter struct {
	*workspace
	pinner runtime.Pinner
	kind   Kind
	sink   io.Writer
	// step advances the stream, and reports whether the file is finished.
	step func(finish bool) (finished, ok bool)
	free func()
	err  error
}

func newNativeWriter(sink io.Writer, kind Kind) *nativeWriter {
	w := &nativeWriter{workspace: new(workspace), kind: kind, sink: sink}
	w.pinner.Pin(w.workspace)
	return w
}

func (w *nativeWriter) address() uintptr { return uintptr(unsafe.Pointer(&w.stream)) }

// started returns the writer if its library accepted the settings.
func (w *nativeWriter) started(ok bool) (io.WriteCloser, error) {
	if !ok {
		w.pinner.Unpin()
		return nil, fmt.Errorf("the system's %s library cannot start compressing", w.kind)
	}
	return w, nil
}

func (w *nativeWriter) Write(p []byte) (written int, err error) {
	for w.err == nil && written < len(p) {
		n := copy(w.in[:], p[written:])
		w.stream.nextIn, w.stream.availIn = uintptr(unsafe.Pointer(&w.in)), uint32(n)
		for w.err == nil && w.stream.availIn > 0 {
			w.advance(false)
		}
		written += n
	}
	return written, w.err
}

func (w *nativeWriter) advance(finish bool) (finished bool) {
	w.stream.nextOut, w.stream.availOut = uintptr(unsafe.Pointer(&w.out)), bufferSize
	finished, ok := w.step(finish)
	if !ok {
		w.err = fmt.Errorf("the system's %s library failed to compress", w.kind)
	} else if n := bufferSize - w.stream.availOut; n > 0 {
		_, w.err = w.sink.Write(w.out[:n])
	}
	return finished
}

func (w *nativeWriter) Close() error {
	if w.free == nil {
		return nil
	}
	for finished := false; w.err == nil && !finished; {
		finished = w.advance(true)
	}
	w.free()
	w.pinner.Unpin()
	err := w.err
	w.free, w.err = nil, fs.ErrClosed
	return err
}

// codes are the actions and results of a library that works on a cStream.
type codes struct {
	finish   uintptr
	finished int32
}

func (w *nativeWriter) drive(compress, end *native.Func, c codes, isProgress func(status int32) bool) {
	w.free = func() { end.Call(w.address()) }
	w.step = func(finish bool) (finished, ok bool) {
		var action uintptr
		if finish {
			action = c.finish
		}
		status := int32(compress.Call(w.address(), action))
		return status == c.finished, status == c.finished || isProgress(status)
	}
}

func isZero(status int32) bool { return status == 0 }

func newGzipWriter(sink io.Writer, r Recipe) (io.WriteCloser, error) {
	const deflated, gzipWindow, memLevel, defaultStrategy, streamSize = 8, 15 + 16, 8, 0, 112
	w := newNativeWriter(sink, Gzip)
	w.drive(deflate, deflateEnd, codes{finish: 4, finished: 1}, isZero)
	status := deflateInit2.Call(w.address(), uintptr(r.Level), deflated, gzipWindow, memLevel, defaultStrategy, zlibVersion.Call(), streamSize)
	return w.started(int32(status) == 0)
}

func newXZWriter(sink io.Writer, r Recipe) (io.WriteCloser, error) {
	const crc32, crc64 = 1, 4
	check := uintptr(crc32)
	if r.Command {
		check = crc64
	}
	w := newNativeWriter(sink, XZ)
	w.drive(lzmaCode, lzmaEnd, codes{finish: 3, finished: 1}, isZero)
	return w.started(int32(lzmaEasyEncoder.Call(w.address(), uintptr(r.Level), check)) == 0)
}

func newBzip2Writer(sink io.Writer, r Recipe) (io.WriteCloser, error) {
	w := newNativeWriter(sink, Bzip2)
	w.drive(bzCompress, bzCompressEnd, codes{finish: 2, finished: 4}, func(status int32) bool { return status >= 0 })
	return w.started(int32(bzCompressInit.Call(w.address(), uintptr(r.Level), 0, 0)) == 0)
}

// zstdBuffer is ZSTD_inBuffer and ZSTD_outBuffer.
type zstdBuffer struct{ data, size, position uintptr }

func newZstdWriter(sink io.Writer, r Recipe, size int64) (io.WriteCloser, error) {
	const level, checksum, workers, endFrame = 100, 201, 400, 2
	w := newNativeWriter(sink, Zstd)
	context := zstdCreateCCtx.Call()
	if context == 0 {
		return w.started(false)
	}
	zstdSetParameter.Call(context, level, uintptr(r.Level))
	if r.Command {
		zstdSetParameter.Call(context, checksum, 1)
		zstdSetParameter.Call(context, workers, 1)
		if size > 0 {
			zstdSetPledgedSize.Call(context, uintptr(size))
		}
	}
	w.free = func() { zstdFreeCCtx.Call(context) }
	w.step = func(finish bool) (finished, ok bool) {
		var action uintptr
		if finish {
			action = endFrame
		}
		s := &w.stream
		in, out := &zstdBuffer{s.nextIn, uintptr(s.availIn), 0}, &zstdBuffer{s.nextOut, uintptr(s.availOut), 0}
		left := zstdCompressStream2.Call(context, uintptr(unsafe.Pointer(out)), uintptr(unsafe.Pointer(in)), action)
		s.nextIn, s.availIn, s.availOut = s.nextIn+in.position, s.availIn-uint32(in.position), s.availOut-uint32(out.position)
		return left == 0, uint32(zstdIsError.Call(left)) == 0
	}
	return w.started(true)
}
