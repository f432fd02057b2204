package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/fetch"
)

const (
	service     = "git-upload-pack"
	contentType = "application/x-" + service + "-"
	version2    = "version=2"
	// Some hosts tell git's requests from a browser's by this prefix.
	userAgent = "git/2.0 (deltafs)"
)

// httpTransport is git's smart HTTP: a GET for the advertisement, and a POST for each request.
type httpTransport struct {
	ctx     context.Context
	last    *fetch.Answer
	packets packets
}

func dialHTTP(ctx context.Context, mirror *fetch.Client) (transport, error) {
	answer, err := mirror.Ask(ctx, fetch.Request{
		Method: http.MethodGet, Name: "info/refs", Query: url.Values{"service": {service}}, Header: http.Header{"User-Agent": {userAgent}, "Git-Protocol": {version2}},
	})
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, fmt.Errorf("%s: %w (%w)", mirror, ErrNoRepository, err)
	} else if err != nil {
		return nil, err
	}
	if strings.HasPrefix(answer.ContentType, contentType+"advertisement") {
		return &httpTransport{ctx, answer, newPackets(answer)}, nil
	}
	defer answer.Close()
	start, _ := io.ReadAll(io.LimitReader(answer, 100))
	first, _, _ := strings.Cut(string(start), "\t")
	if _, err := gitobject.ParseID(first); err == nil {
		return nil, fmt.Errorf("%s is served as plain files, but deltafs needs git's smart HTTP, as from git http-backend", mirror)
	}
	return nil, fmt.Errorf("%s: %w", mirror, ErrNoRepository)
}

func (t *httpTransport) answer() packets { return t.packets }

func (t *httpTransport) send(r request, isVersion2 bool) error {
	header := http.Header{"User-Agent": {userAgent}, "Content-Type": {contentType + "request"}, "Accept": {contentType + "result"}}
	if isVersion2 {
		header.Set("Git-Protocol", version2)
	}
	// Reading an answer to its end keeps the connection usable.
	_, _ = t.packets.Peek(1)
	_ = t.last.Close()
	body := io.NewSectionReader(bytes.NewReader(r), 0, int64(len(r)))
	answer, err := t.last.From.Ask(t.ctx, fetch.Request{Method: http.MethodPost, Name: service, Header: header, Body: body})
	if err != nil {
		return err
	}
	t.last = answer
	t.packets.Reset(answer)
	return nil
}

func (t *httpTransport) alive() { t.last.Alive() }

func (t *httpTransport) Close() error { return t.last.Close() }
