package remote

import (
	"io"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
)

// The first byte of each packet of a pack says what the packet holds.
const (
	dataBand = 1 + iota
	progressBand
	errorBand
)

// maxPreparation is how long a server may only say that it is still working.
const maxPreparation = 10 * time.Minute

// packReader takes a pack out of the answer to a fetch. The lines before the pack say which
// commits are common and which are cut off, and neither matters to a client without history.
type packReader struct {
	*Conn
	asked   time.Time
	rest    []byte
	started bool
	// skipped counts the packets in a row that brought nothing.
	skipped int
	err     error
}

func (r *packReader) Read(p []byte) (int, error) {
	for len(r.rest) == 0 {
		if r.err == nil {
			r.err = r.advance()
		}
		if r.err != nil {
			return 0, r.err
		}
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func (r *packReader) advance() error {
	const maxSkipped = 100_000
	packet, err := r.packets.next()
	switch r.skipped++; {
	case err != nil:
		return err
	case packet == nil && r.started:
		return io.EOF
	case r.skipped > maxSkipped:
		return gitobject.Invalid("the server talks, but sends no pack")
	case len(packet) > 1 && packet[0] == dataBand:
		r.rest, r.started, r.skipped = packet[1:], true, 0
	case len(packet) > 0 && packet[0] == errorBand:
		return refusal(packet[1:])
	case time.Since(r.asked) < maxPreparation:
		r.answer.Alive()
	}
	return nil
}
