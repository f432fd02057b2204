package speedupdate

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/pipeline"
)

// step is an operation to write, and the way to its payload.
type step struct {
	operation
	// encode, if set, writes the payload. It may change the operation.
	encode func(ctx context.Context, op *operation, out *spillBuffer) error
}

// addPackage stages the two files of a package, and returns that of its data. It fills
// in the data fields of the steps.
func (p *publication) addPackage(ctx context.Context, e edge, steps []step) (*publish.Staged, error) {
	data, err := p.Add(e.name(), publish.Listed, func(out *os.File) (err error) {
		e.Size, err = writePayloads(ctx, out, steps, p.scratch)
		return err
	})
	if err != nil {
		return nil, err
	}
	p.Report(data.Entry)
	p.repo.packages = append(p.repo.packages, e)
	_, err = p.Add(e.metadataName(), publish.Listed, func(out *os.File) error { return writeMetadata(out, e, steps) })
	return data, err
}

// writePayloads encodes in parallel, and writes in order with no gaps.
func writePayloads(ctx context.Context, w io.Writer, steps []step, scratch string) (size number, err error) {
	out := bufio.NewWriterSize(w, 256<<10)
	queue := pipeline.New(2 * workers())
	defer queue.Abandon()
	for i := range steps {
		s := &steps[i]
		if s.encode == nil {
			continue
		}
		payload := newSpillBuffer(scratch)
		err := queue.Add(func() error { return s.encode(ctx, &s.operation, payload) }, func() error {
			defer payload.reset()
			s.place(size, payload.meter.content())
			size += *s.DataSize
			_, err := io.Copy(out, payload.reader())
			return err
		})
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return 0, err
		}
	}
	if err := queue.Finish(); err != nil {
		return 0, err
	}
	return size, out.Flush()
}

// place sets the data fields. A patch gets its offset in both spellings, so that
// the parsers of 2018 and 2021 read it.
func (op *operation) place(offset number, payload content) {
	op.DataOffset, op.DataCompression = &offset, compressionBrotli
	op.DataSize, op.DataSha1 = payload.fields()
	if op.Type == opPatch {
		op.PatchOffset = new(json.Number(strconv.FormatInt(int64(offset), 10)))
	}
}

// writeMetadata does not indent, as clients fetch this file for every update.
func writeMetadata(w io.Writer, e edge, steps []step) error {
	described, err := json.Marshal(e)
	if err != nil {
		return err
	}
	size := newMeter()
	out := bufio.NewWriter(io.MultiWriter(w, size))
	fmt.Fprintf(out, `{"version":%q,"package":%s,"operations":[`, layoutVersion, described)
	separator := "\n"
	for i := range steps {
		line, err := json.Marshal(&steps[i].operation)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s%s", separator, line)
		separator = ",\n"
	}
	fmt.Fprint(out, "\n]}\n")
	if err := out.Flush(); err != nil || size.size <= maxMetadataSize {
		return err
	}
	return fmt.Errorf("%s would have more than %d bytes, which clients refuse", e.metadataName(), maxMetadataSize)
}

// spillBuffer holds a payload that waits for its turn in the data file. It moves from
// memory to a file when it grows large.
type spillBuffer struct {
	dir    string
	memory bytes.Buffer
	file   *os.File
	meter  *meter
}

func newSpillBuffer(dir string) *spillBuffer { return &spillBuffer{dir: dir, meter: newMeter()} }

func (b *spillBuffer) Write(p []byte) (n int, err error) {
	if _, _ = b.meter.Write(p); b.meter.size <= spoolSize {
		return b.memory.Write(p)
	}
	if b.file == nil {
		if b.file, err = os.CreateTemp(b.dir, "payload-"); err != nil {
			return 0, err
		}
	}
	return b.file.Write(p)
}

func (b *spillBuffer) reader() io.Reader {
	head := bytes.NewReader(b.memory.Bytes())
	if b.file == nil {
		return head
	}
	return io.MultiReader(head, io.NewSectionReader(b.file, 0, b.meter.size-head.Size()))
}

// reset empties the buffer.
func (b *spillBuffer) reset() {
	if b.file != nil {
		_ = b.file.Close()
		_ = os.Remove(b.file.Name())
	}
	*b = *newSpillBuffer(b.dir)
}
