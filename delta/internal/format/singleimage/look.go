package singleimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot/container"
)

const (
	pageSize = 2 << 10
	// maxPages bounds the requests of one look.
	maxPages = 128
	// wholePages is how much is read from a server that ignores Range.
	wholePages = 17
)

var errOutOfSight = errors.New("that part of the file is not looked at")

// preview reads a few pages of a file on a mirror. They are unchecked, so they may
// refuse an image, but never vouch for one.
type preview struct {
	ctx      context.Context
	client   *fetch.Client
	name     string
	size     int64
	last     *fetch.Part
	pages    map[int64][]byte
	noRanges bool
}

// look names an image that cannot be mounted, before it is downloaded. It passes one
// that it does not recognise, since damage is for the hash to find.
func look(ctx context.Context, client *fetch.Client, name string, choice container.Choice) (*preview, error) {
	g := &preview{ctx: ctx, client: client.Fresh(), name: name, size: unknownSize, pages: map[int64][]byte{}}
	_, err := g.page(0)
	if err == nil && g.size != unknownSize {
		_, err = container.Find(g, g.size, choice)
	}
	switch {
	case errors.Is(err, container.ErrUnsupported) || errors.Is(err, container.ErrChoice):
		return g, fmt.Errorf("%s: %w", client.URL(name), err)
	case errors.Is(err, fetch.ErrNotFound) || errors.Is(err, fetch.ErrUnavailable):
		return g, err
	}
	return g, ctx.Err()
}

// validator identifies the copy that was looked at, if one was.
func (g *preview) validator() (validator string) {
	if g.last != nil {
		validator, _ = g.last.Validator()
	}
	return validator
}

func (g *preview) ReadAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		at := off + int64(n)
		page, err := g.page(at / pageSize)
		if err != nil {
			return n, err
		} else if int(at%pageSize) >= len(page) {
			return n, errOutOfSight
		}
		n += copy(p[n:], page[at%pageSize:])
	}
	return n, nil
}

func (g *preview) page(number int64) ([]byte, error) {
	if page, ok := g.pages[number]; ok {
		return page, nil
	}
	if g.noRanges || len(g.pages) >= maxPages {
		return nil, errOutOfSight
	}
	wanted := byterange.Range{Offset: number * pageSize, Length: pageSize}
	if g.size != unknownSize {
		wanted.Length = min(pageSize, g.size-wanted.Offset)
	}
	part, err := g.client.OpenPart(g.ctx, g.name, wanted, max(g.size, 0))
	if err != nil {
		return nil, err
	}
	defer part.Close()
	g.size, g.last, g.noRanges = part.Size, part, part.Whole
	first, length := number, wanted.Length
	if part.Whole {
		first, length = 0, wholePages*pageSize
	}
	data, err := io.ReadAll(io.LimitReader(part, length))
	for page := range slices.Chunk(data, pageSize) {
		g.pages[first] = page
		first++
	}
	return g.pages[number], err
}
