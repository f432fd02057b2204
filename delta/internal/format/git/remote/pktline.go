package remote

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// maxLines bounds the references that a server lists, and any other run of lines.
	maxLines   = 5_000_000
	maxMessage = 400
	lengthSize = 4
)

// ErrBroken marks an answer that stopped before its end. Another try may succeed.
var ErrBroken = errors.New("the server's answer ended early")

// request is a message to a server, in pkt-lines.
type request []byte

func (r *request) packet(text string) { *r = fmt.Appendf(*r, "%04x%s", lengthSize+len(text), text) }

func (r *request) line(format string, args ...any) { r.packet(fmt.Sprintf(format, args...) + "\n") }

func (r *request) flush()     { *r = append(*r, "0000"...) }
func (r *request) delimiter() { *r = append(*r, "0001"...) }

// packets reads pkt-lines.
type packets struct{ *bufio.Reader }

// next returns a packet, which is valid until the next call. It is nil for a flush or a
// delimiter. A packet that reports an error is returned as one.
func (p packets) next() ([]byte, error) {
	digits, err := p.Peek(lengthSize)
	if err != nil {
		return nil, broken(err)
	}
	length, err := strconv.ParseUint(string(digits), 16, 16)
	if err != nil || length == 3 {
		text, _ := p.Peek(p.Buffered()) // Over ssh, it may be what the account's shell says.
		return nil, gitobject.Invalid("the server's answer has %.80q where a length belongs", text)
	}
	packet, err := p.Peek(max(int(length), lengthSize))
	if err != nil {
		return nil, broken(err)
	}
	_, _ = p.Discard(len(packet)) // It is in the buffer.
	if length < lengthSize {
		return nil, nil
	}
	if packet = packet[lengthSize:]; len(packet) >= 4 && string(packet[:4]) == "ERR " {
		return nil, refusal(packet[4:])
	}
	return packet, nil
}

// eachLine calls visit with the lines up to the next flush.
func (p packets) eachLine(visit func(line string)) error {
	for range maxLines {
		packet, err := p.next()
		if err != nil || packet == nil {
			return err
		}
		visit(strings.TrimSuffix(string(packet), "\n"))
	}
	return gitobject.Invalid("the server lists more than %d references", maxLines)
}

func broken(err error) error {
	if failed, ok := errors.AsType[*programError](err); ok {
		return failed
	} else if errors.Is(err, io.EOF) {
		return ErrBroken
	}
	return fmt.Errorf("%w: %w", ErrBroken, err)
}

func refusal(message []byte) error { return fmt.Errorf("the server says: %s", oneLine(message)) }

// oneLine makes another program's message fit for an error.
func oneLine(message []byte) string {
	return textfile.Printable(strings.Join(strings.Fields(string(message[:min(len(message), maxMessage)])), " "))
}
