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

	libraries = map[Kind]*native.Library{Gzip: native.Zlib, XZ: liblzma, Bzip2: libbz2, Zstd: libzstd}
)

// workspace is the memory that a library keeps pointers into between calls.
type workspace struct {
	stream  native.Stream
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

func newNativeWriter(sink io.Writer, r Recipe, size int64) (io.WriteCloser, error) {
	w := &nativeWriter{workspace: new(workspace), kind: r.Kind, sink: sink}
	w.pinner.Pin(w.workspace)
	if !w.start(r, size) {
		w.pinner.Unpin()
		return nil, fmt.Errorf("the system's %s library cannot start compressing", w.kind)
	}
	return w, nil
}

// start reports whether the library accepts the settings.
func (w *nativeWriter) start(r Recipe, size int64) bool {
	switch r.Kind {
	case Gzip:
		const gzipWindow, defaultStrategy = 15 + 16, 0
		w.drive(native.Deflate, native.DeflateEnd, native.ZlibFinish, native.ZlibFinished)
		return int32(w.stream.StartDeflate(r.Level, gzipWindow, defaultStrategy)) == 0
	case XZ:
		const crc32, crc64, finish, finished = 1, 4, 3, 1
		check := uintptr(crc32)
		if r.Command {
			check = crc64
		}
		w.drive(lzmaCode, lzmaEnd, finish, finished)
		return int32(lzmaEasyEncoder.Call(w.stream.Address(), uintptr(r.Level), check)) == 0
	case Bzip2:
		const finish, finished = 2, 4
		w.drive(bzCompress, bzCompressEnd, finish, finished)
		return int32(bzCompressInit.Call(w.stream.Address(), uintptr(r.Level), 0, 0)) == 0
	}
	return w.startZstd(r, size)
}

func (w *nativeWriter) Write(p []byte) (written int, err error) {
	for w.err == nil && written < len(p) {
		n := copy(w.in[:], p[written:])
		w.stream.NextIn, w.stream.AvailIn = uintptr(unsafe.Pointer(&w.in)), uint32(n)
		for w.err == nil && w.stream.AvailIn > 0 {
			w.advance(false)
		}
		written += n
	}
	return written, w.err
}

func (w *nativeWriter) advance(finish bool) (finished bool) {
	w.stream.NextOut, w.stream.AvailOut = uintptr(unsafe.Pointer(&w.out)), bufferSize
	finished, ok := w.step(finish)
	if !ok {
		w.err = fmt.Errorf("the system's %s library failed to compress", w.kind)
	} else if n := bufferSize - w.stream.AvailOut; n > 0 {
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

// drive uses a library that works on the stream. Its action last ends that, and its results
// from 0 up to done mean progress.
func (w *nativeWriter) drive(compress, end *native.Func, last uintptr, done int32) {
	w.free = func() { end.Call(w.stream.Address()) }
	w.step = func(finish bool) (finished, ok bool) {
		var action uintptr
		if finish {
			action = last
		}
		status := int32(compress.Call(w.stream.Address(), action))
		return status == done, 0 <= status && status <= done
	}
}

// zstdBuffer is ZSTD_inBuffer and ZSTD_outBuffer.
type zstdBuffer struct{ data, size, position uintptr }

func (w *nativeWriter) startZstd(r Recipe, size int64) bool {
	const level, checksum, workers, endFrame = 100, 201, 400, 2
	context := zstdCreateCCtx.Call()
	if context == 0 {
		return false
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
		in, out := &zstdBuffer{s.NextIn, uintptr(s.AvailIn), 0}, &zstdBuffer{s.NextOut, uintptr(s.AvailOut), 0}
		left := zstdCompressStream2.Call(context, uintptr(unsafe.Pointer(out)), uintptr(unsafe.Pointer(in)), action)
		s.NextIn, s.AvailIn, s.AvailOut = s.NextIn+in.position, s.AvailIn-uint32(in.position), s.AvailOut-uint32(out.position)
		return left == 0, uint32(zstdIsError.Call(left)) == 0
	}
	return true
}
