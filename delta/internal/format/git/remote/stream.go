package remote

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/deltafs/deltafs/fetch"
)

// stream is the transport in which one git-upload-pack reads and answers all requests.
type stream struct {
	input   io.Writer
	output  *fetch.Answer
	packets packets
}

func newStream(input io.Writer, output *fetch.Answer) *stream {
	return &stream{input, output, newPackets(output)}
}

func (s *stream) answer() packets { return s.packets }

func (s *stream) send(r request, _ bool) error {
	_, _ = s.input.Write(r) // If the other end has gone, reading says why.
	return nil
}

func (s *stream) alive() { s.output.Alive() }

func (s *stream) Close() error { return s.output.Close() }

// dialDaemon connects to git daemon.
func dialDaemon(ctx context.Context, mirror *fetch.Client) (transport, error) {
	const usualPort, dialTimeout = "9418", 30 * time.Second
	e, _ := mirror.Endpoint()
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", net.JoinHostPort(e.Host, cmp.Or(e.Port, usualPort)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %w", mirror, fetch.ErrUnavailable, err)
	}
	var r request
	r.packet(fmt.Sprintf("%s %s\x00host=%s\x00\x00%s\x00", service, e.Path, e.Host, version2))
	s := newStream(conn, mirror.Watch(ctx, conn))
	return s, s.send(r, true)
}
