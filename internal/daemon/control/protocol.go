// Package control is the private protocol between the deltafs command and a mount's
// daemon: one JSON request on a Unix socket, then a stream of JSON replies. Hanging
// up cancels the request.
package control

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/snapshot"
)

// Op is what a request asks for.
type Op string

// The operations.
const (
	OpStatus   Op = "status"
	OpSync     Op = "sync"
	OpVersions Op = "versions"
	OpDiff     Op = "diff"
	OpRollback Op = "rollback"
	OpPin      Op = "pin"
	OpUnpin    Op = "unpin"
	OpPrefetch Op = "prefetch"
	OpVerify   Op = "verify"
	OpExport   Op = "export"
	// OpHold lasts, after its result, until the client hangs up.
	OpHold Op = "hold"
)

// Request is a command to a daemon.
type Request struct {
	Op Op `json:"op"`
	// Version is the one to pin, or the new side of a diff.
	Version    string   `json:"version,omitempty"`
	OldVersion string   `json:"old_version,omitempty"`
	Paths      []string `json:"paths,omitempty"`
	Repair     bool     `json:"repair,omitempty"`
	// Output is the absolute path of an export.
	Output      string `json:"output,omitempty"`
	Compression string `json:"compression,omitempty"`
}

// Reply has one field set. One with a result is the last.
type Reply struct {
	Notice   *Notice          `json:"notice,omitempty"`
	Progress *Progress        `json:"progress,omitempty"`
	Change   *snapshot.Change `json:"change,omitempty"`
	Result   *Result          `json:"result,omitempty"`
}

// Notice is a line of the daemon's log.
type Notice struct {
	Level slog.Level `json:"level"`
	Text  string     `json:"text"`
}

// Progress is the state of a transfer. The total is -1 while unknown.
type Progress struct {
	Name  string `json:"name"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
}

// Result ends a request. It has the field that suits the operation, and may have an
// error as well.
type Result struct {
	Error string `json:"error,omitempty"`
	// Usage marks an error that is the caller's.
	Usage        bool               `json:"usage,omitempty"`
	Status       Status             `json:"status,omitzero"`
	Report       delta.Report       `json:"report,omitzero"`
	Versions     []Version          `json:"versions,omitempty"`
	Verification delta.Verification `json:"verification,omitzero"`
}

// WithError returns r marked with err, which may be nil.
func (r Result) WithError(err error) Result {
	if err != nil {
		r.Error, r.Usage = err.Error(), errors.Is(err, delta.ErrOptions)
	}
	return r
}

// Version is a line of `deltafs versions`. Its JSON is a promise to scripts.
type Version struct {
	delta.Version
	Mounted bool `json:"mounted"`
	Kept    bool `json:"kept"`
	Offered bool `json:"offered"`
}

// Status describes a mount. Its JSON is a promise to scripts.
type Status struct {
	Dir     string       `json:"dir"`
	Source  string       `json:"source"`
	Cache   string       `json:"cache"`
	PID     int          `json:"pid"`
	Format  delta.Format `json:"format"`
	Name    string       `json:"name"`
	Version string       `json:"version"`
	Signer  string       `json:"signer"`
	// Date is when the version was published or, if that is unknown, fetched.
	Date         time.Time `json:"date,omitzero"`
	Complete     bool      `json:"complete"`
	BytesPresent int64     `json:"bytes_present"`
	BytesTotal   int64     `json:"bytes_total"`
	Pinned       bool      `json:"pinned"`
	Holds        int       `json:"holds"`
	// Waiting is a version that is ready and not yet switched to.
	Waiting      string    `json:"waiting,omitempty"`
	Syncing      bool      `json:"syncing"`
	LastSync     time.Time `json:"last_sync,omitzero"`
	NextSync     time.Time `json:"next_sync,omitzero"`
	Route        string    `json:"route"`
	BytesFetched int64     `json:"bytes_fetched"`
	BytesReused  int64     `json:"bytes_reused"`
	LastError    string    `json:"last_error"`
	// Switches, KernelRequests and KernelInvalidations count since mounting.
	Switches            int64  `json:"switches"`
	KernelRequests      uint64 `json:"kernel_requests"`
	KernelInvalidations uint64 `json:"kernel_invalidations"`
}

// remoteError is an error of the daemon's.
type remoteError struct {
	text  string
	usage bool
}

func (e remoteError) Error() string        { return e.text }
func (e remoteError) Is(target error) bool { return e.usage && target == delta.ErrOptions }

var errNoAnswer = errors.New("the daemon ended, or does not answer")

// Receive reads replies up to the result, passing the others to watch, which may be nil.
func Receive(r io.Reader, watch func(Reply)) (Result, error) {
	for decoder := json.NewDecoder(r); ; {
		var reply Reply
		if decoder.Decode(&reply) != nil {
			return Result{}, errNoAnswer
		}
		switch result := reply.Result; {
		case result != nil && result.Error != "":
			return *result, remoteError{result.Error, result.Usage}
		case result != nil:
			return *result, nil
		case watch != nil:
			watch(reply)
		}
	}
}
