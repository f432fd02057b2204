package fetch

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
)

// Request is for what is more than reading a file, such as writing to a bucket. It may
// be sent several times, so it must be safe to repeat.
type Request struct {
	Method string
	// Name is empty for the directory itself.
	Name   string
	Query  url.Values
	Header http.Header
	Body   *io.SectionReader
}

// Do makes a request to a mirror that is not local, with the credentials, limits, retries
// and failover of every other call. An answer that is no success is an error that matches
// [*StatusError]. Any other goes to read, which may be nil. If the connection breaks
// meanwhile, and read returns that error, it is called again with a new answer.
func (c *Client) Do(ctx context.Context, req Request, read func(*http.Response) error) error {
	return c.exchange(ctx, req, func(answer *http.Response) error {
		defer answer.Body.Close()
		if read == nil {
			return nil
		}
		return read(answer)
	})
}

func (c *Client) exchange(ctx context.Context, req Request, take func(*http.Response) error) error {
	if req.Name != "" {
		if err := checkName(req.Name); err != nil {
			return err
		}
	}
	return c.failover(req.Name, false, false).try(ctx, func(m mirror) error {
		if m.url == nil {
			return errLocal
		}
		header := http.Header{"Accept-Encoding": {"identity"}}
		maps.Copy(header, req.Header)
		answer, err := c.send(ctx, m.withQuery(req.Query), message{method: req.Method, header: header, body: req.Body})
		if err != nil {
			return err
		}
		if answer.StatusCode < http.StatusMultipleChoices {
			return take(answer)
		}
		defer answer.Body.Close()
		return statusError(answer, m)
	})
}
