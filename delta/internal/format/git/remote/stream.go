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

// overStream talks to one git-upload-pack, which reads and answers all requests.
func overStream(input io.Writer, output answer) (answer, sender, error) {
	return output, func(r request, _ bool) (answer, error) {
		_, _ = input.Write(r) // If the other end has gone, reading says why.
		return output, nil
	}, nil
}

// dialDaemon connects to git daemon.
func dialDaemon(ctx context.Context, mirror *fetch.Client) (answer, sender, error) {
	const usualPort, dialTimeout = "9418", 30 * time.Second
	e, _ := mirror.Endpoint()
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", net.JoinHostPort(e.Host, cmp.Or(e.Port, usualPort)))
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w: %w", mirror, fetch.ErrUnavailable, err)
	}
	var r request
	r.packet(fmt.Sprintf("%s %s\x00host=%s\x00\x00%s\x00", service, e.Path, e.Host, version2))
	_, _ = conn.Write(r) // Reading says why that failed.
	return overStream(conn, mirror.Watch(ctx, conn))
}
