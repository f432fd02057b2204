package speedupdate

import (
	"bytes"
	"io"
	"os"
)

// draft is a payload that waits for its turn in the data file. It moves from
// memory to a file when it grows large.
type draft struct {
	dir    string
	memory bytes.Buffer
	file   *os.File
	meter  *meter
}

func newDraft(dir string) *draft { return &draft{dir: dir, meter: newMeter()} }

func (d *draft) Write(p []byte) (n int, err error) {
	if _, _ = d.meter.Write(p); d.meter.size <= spoolSize {
		return d.memory.Write(p)
	}
	if d.file == nil {
		if d.file, err = os.CreateTemp(d.dir, "payload-"); err != nil {
			return 0, err
		}
	}
	return d.file.Write(p)
}

func (d *draft) reader() io.Reader {
	head := bytes.NewReader(d.memory.Bytes())
	if d.file == nil {
		return head
	}
	return io.MultiReader(head, io.NewSectionReader(d.file, 0, d.meter.size-head.Size()))
}

// reset empties the draft.
func (d *draft) reset() {
	if d.file != nil {
		_ = d.file.Close()
		_ = os.Remove(d.file.Name())
	}
	*d = *newDraft(d.dir)
}
