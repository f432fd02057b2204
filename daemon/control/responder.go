package control

import (
	"encoding/json"
	"net"
	"sync"
	"time"

	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// eventTimeout keeps a suspended command from holding up the daemon's log.
const eventTimeout = time.Second

// Responder answers one request. It is safe for concurrent use.
type Responder struct {
	mu   sync.Mutex
	conn net.Conn
}

// NewResponder returns a responder that writes to conn.
func NewResponder(conn net.Conn) *Responder { return &Responder{conn: conn} }

// Send waits for the client to take reply.
func (r *Responder) Send(reply Reply) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return json.NewEncoder(r.conn).Encode(rawpath.JSON(reply))
}

// SendEvent hangs up on a client that does not keep up.
func (r *Responder) SendEvent(reply Reply) {
	defer time.AfterFunc(eventTimeout, func() { _ = r.conn.Close() }).Stop()
	_ = r.Send(reply)
}

// Finish sends the result, marked with err.
func (r *Responder) Finish(result Result, err error) {
	_ = r.Send(Reply{Result: new(result.WithError(err))})
}
