package snapshot

import "context"

// Streamer is a [Partial] snapshot that can fetch its files in bulk, and keep none of them.
type Streamer interface {
	Partial
	// FetchDirectories fetches what a walk needs, in few requests.
	FetchDirectories(ctx context.Context) error
	// Stream delivers each byte of the regular files once, but for holes.
	Stream(ctx context.Context, files []Node, deliver Deliver) error
}

// Deliver takes a part of the file at an index, and must not keep or change data. It is
// called from several goroutines, in no order.
type Deliver func(index int, off int64, data []byte) error
