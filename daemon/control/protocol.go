// Package control is the private protocol between the deltafs command and a mount's
// daemon: one JSON request on a Unix socket, then a stream of JSON replies. Hanging
// up cancels the request.
package control

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/rawpath"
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
	OpExport   Op = "export as"
	// OpDiffFiles is a diff with paths or patches, and OpRewind a sync that may go back to an older
	// index. A daemon that would ignore those fields must not take them for OpDiff and OpSync.
	OpDiffFiles Op = "diff files"
	OpRewind    Op = "rewind"
	// OpDryRun asks what a sync would do.
	OpDryRun Op = "dry run"
	// OpHold makes the client's process and its later children keep a version.
	OpHold   Op = "hold version"
	OpReload Op = "reload"
	// OpYield asks for the mounts of a daemon that has left its mount point. Its
	// keeper sends them in place of a result.
	OpYield Op = "yield"
	// OpJoin asks a daemon to serve one more mount. Its keeper goes on from there.
	OpJoin Op = "join"
)

// ChangesNothing reports whether op leaves the mount as it is for others, so that any user
// who can read the mount may ask for it.
func (op Op) ChangesNothing() bool {
	return op == OpStatus || op == OpVersions || op == OpDiff || op == OpDiffFiles || op == OpHold
}

// ErrRestricted is the answer to other users who ask for more.
var ErrRestricted = errors.New("permission denied: only root and the user who mounted it may command its daemon")

// Request is a command to a daemon.
type Request struct {
	Op Op `json:"op"`
	// Version is the one to pin, hold or export, or the new side of a diff.
	Version    string `json:"version,omitempty"`
	OldVersion string `json:"old_version,omitempty"`
	Repair     bool   `json:"repair,omitempty"`
	// Its Paths are those of a prefetch too.
	delta.DiffOptions
	// AllowOlder makes a dry run that of OpRewind.
	AllowOlder bool `json:"allow_older,omitempty"`
	// Export has an absolute path.
	Export delta.ExportOptions `json:"export,omitzero"`
	// ExportPlace is the [PlaceOf] that path for the client.
	ExportPlace Place `json:"export_place,omitzero"`
	// Program, if set, is the absolute path of the binary for a reload.
	Program string `json:"program,omitempty"`
	// Dir, Name and Choice are the mount point, the repository and the part of an image
	// of the mount that asks for a yield, or to join.
	Dir    string `json:"dir,omitempty"`
	Name   string `json:"name,omitempty"`
	Choice string `json:"choice,omitempty"`
}

// Place tells directories apart across mount namespaces.
type Place struct{ Device, Inode uint64 }

// PlaceOf returns the directory that a path lies in, or the zero value if there is none.
func PlaceOf(path string) Place {
	var stat unix.Stat_t
	_ = unix.Stat(filepath.Dir(path), &stat)
	return Place{stat.Dev, stat.Ino}
}

// Reply has one of its first four fields set. One with a result is the last.
type Reply struct {
	Notice   *Notice           `json:"notice,omitempty"`
	Progress *Progress         `json:"progress,omitempty"`
	Change   *delta.Difference `json:"change,omitempty"`
	Result   *Result           `json:"result,omitempty"`
	// LogOnly marks a notice that a waiting command reports in its own words.
	LogOnly bool `json:"log_only,omitempty"`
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
	// OfMirror takes the place of Verification for a source.
	OfMirror *delta.MirrorVerification `json:"-"`
	// Program is the binary that a reload has started.
	Program string `json:"program,omitempty"`
}

// Err returns the error that r is marked with, or nil.
func (r Result) Err() error {
	if r.Error == "" {
		return nil
	}
	return remoteError{r.Error, r.Usage}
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
	ID      string       `json:"id"`
	Signer  string       `json:"signer"`
	// Date is when the version was published or, if that is unknown, fetched.
	Date         time.Time `json:"date,omitzero"`
	Complete     bool      `json:"complete"`
	BytesPresent int64     `json:"bytes_present"`
	BytesTotal   int64     `json:"bytes_total"`
	// Status is the cache's, and so shared with SharedWith.
	delta.Status
	Holds int `json:"holds"`
	// Waiting is a version that is ready and not yet switched to.
	Waiting   string    `json:"waiting,omitempty"`
	Syncing   bool      `json:"syncing"`
	NextSync  time.Time `json:"next_sync,omitzero"`
	LastError string    `json:"last_error"`
	// Switches, KernelRequests and KernelInvalidations count since mounting.
	Switches            int64  `json:"switches"`
	KernelRequests      uint64 `json:"kernel_requests"`
	KernelInvalidations uint64 `json:"kernel_invalidations"`
	// CacheBytes is the disk space that the cache takes, and CacheSize its limit, if any.
	CacheBytes int64 `json:"cache_bytes"`
	CacheSize  int64 `json:"cache_size,omitempty"`
	// KeeperPID is the process that holds the mount, and replaces the one that serves it.
	KeeperPID int `json:"keeper_pid,omitempty"`
	// Restarts counts the serving processes that ended unasked. LastRestart says how the last did.
	Restarts    int    `json:"restarts"`
	LastRestart string `json:"last_restart,omitempty"`
	Reloads     int    `json:"reloads"`
	// Stopped is set for a mount that only serves its remaining users.
	Stopped bool `json:"stopped,omitempty"`
	// Availability is that of the mounted version. Fixed says that it stays.
	Availability delta.Availability `json:"availability"`
	Fixed        bool               `json:"fixed"`
	// Offered says whether the last index read lists that version. It is nil before the first.
	Offered *bool `json:"offered,omitempty"`
	// FailedReads counts since the serving process started.
	FailedReads int64 `json:"failed_reads"`
	// SharedWith has the other mount points that use the same cache and daemon.
	SharedWith  []string     `json:"shared_with,omitempty"`
	OldVersions []OldVersion `json:"old_versions,omitempty"`
}

// OldVersion is a version that is in use without being mounted. One with no programs
// has only open files.
type OldVersion struct {
	Version      string             `json:"version"`
	ID           string             `json:"id"`
	Availability delta.Availability `json:"availability"`
	Programs     []Program          `json:"programs"`
	// OtherPrograms counts those of other users, which an ordinary user is not shown.
	OtherPrograms int `json:"other_programs,omitempty"`
}

// Program is a process that keeps a version, and stands for its descendants too.
type Program struct {
	PID    int    `json:"pid"`
	UID    uint32 `json:"uid"`
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// remoteError is an error of the daemon's.
type remoteError struct {
	text  string
	usage bool
}

func (e remoteError) Error() string        { return e.text }
func (e remoteError) Is(target error) bool { return e.usage && target == delta.ErrOptions }

var (
	errEnded  = errors.New("the daemon ended before it answered")
	errSilent = errors.New("the daemon does not answer")
)

// Receive reads replies up to the result, passing the others to watch, which may be nil.
func Receive(r io.Reader, watch func(Reply)) (Result, error) {
	for decoder := json.NewDecoder(r); ; {
		var reply Reply
		if err := decoder.Decode(rawpath.JSON(&reply)); errors.Is(err, os.ErrDeadlineExceeded) {
			return Result{}, errSilent
		} else if err != nil {
			return Result{}, errEnded
		}
		if reply.Result != nil {
			return *reply.Result, reply.Result.Err()
		}
		if watch != nil {
			watch(reply)
		}
	}
}
