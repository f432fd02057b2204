package remote

import (
	"bytes"
	"cmp"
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

// dialHTTP speaks git's smart HTTP: a GET for the advertisement, and a POST for each request.
func dialHTTP(ctx context.Context, mirror *fetch.Client) (answer, sender, error) {
	last, err := mirror.Ask(ctx, fetch.Request{
		Method: http.MethodGet, Name: "info/refs", Query: url.Values{"service": {service}}, Header: http.Header{"User-Agent": {userAgent}, "Git-Protocol": {version2}},
	})
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, nil, fmt.Errorf("%s: %w (%w)", mirror, ErrNoRepository, err)
	} else if err != nil {
		return nil, nil, err
	}
	if !strings.HasPrefix(last.ContentType, contentType+"advertisement") {
		defer last.Close()
		start, _ := io.ReadAll(io.LimitReader(last, 100))
		first, _, _ := strings.Cut(string(start), "\t")
		if _, err := gitobject.ParseID(first); err == nil {
			return nil, nil, fmt.Errorf("%s is served as plain files, but deltafs needs git's smart HTTP, as from git http-backend", mirror)
		}
		return nil, nil, fmt.Errorf("%s: %w", mirror, ErrNoRepository)
	}
	return last, func(r request, isVersion2 bool) (answer, error) {
		header := http.Header{"User-Agent": {userAgent}, "Content-Type": {contentType + "request"}, "Accept": {contentType + "result"}}
		if isVersion2 {
			header.Set("Git-Protocol", version2)
		}
		// Reading an answer to its end keeps the connection usable.
		_, _ = io.CopyN(io.Discard, last, 1)
		_ = last.Close()
		body := io.NewSectionReader(bytes.NewReader(r), 0, int64(len(r)))
		next, err := last.From.Ask(ctx, fetch.Request{Method: http.MethodPost, Name: service, Header: header, Body: body})
		last = cmp.Or(next, last)
		return next, err
	}, nil
}
