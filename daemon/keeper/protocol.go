// Package keeper lets a mount outlive the process that serves it. A keeper is a small
// process that holds the connection to the kernel and the control sockets. It starts a
// server, and replaces that when it ends or a reload asks. It knows nothing of trees,
// caches or settings. docs/internals/keeper.md tells the whole story.
//
// [Run] and [Spawn] start a keeper, and [Join] is the server's side.
package keeper

import (
	"encoding/json"
	"os"
	"slices"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// protocolVersion numbers the messages of this file. A keeper goes on running after an
// upgrade, so later servers must still speak it. Fields may be added; any other change
// needs a new number.
const protocolVersion = 1

// Purpose says why a server is started.
type Purpose string

// The values of [Purpose].
const (
	// ToMount adds a mount to those that there are, which is usually none.
	ToMount Purpose = "mount"
	// ToJoin adds a mount that another command makes, beside those that are in place.
	ToJoin Purpose = "join"
	// ToReload takes over with settings that are read afresh.
	ToReload Purpose = "reload"
	// ToResume takes over with the settings as they were.
	ToResume Purpose = "resume"
)

// Job describes a mount that is yet to be made.
type Job struct {
	// Dir and Cache are absolute.
	Dir, Cache string
	// Name and Choice go into the request for a yield, or to join.
	Name, Choice string
	Options      engine.MountOptions
	// Settings mean something only to servers.
	Settings json.RawMessage
}

// State is all that outlives a server. It is enough to start another keeper.
type State struct {
	Setup
	KeeperPID int
	// Foreground is set when the mount should not outlive its keeper.
	Foreground bool
	// Restarts counts the servers that ended unasked, and LastFailure says how the last did.
	Restarts    int
	LastFailure string
	Reloads     int
	// BackgroundDelay is how long the next server should only serve, since its own work may be what ends servers.
	BackgroundDelay time.Duration `json:"Rest"`
	// Mounts are oldest first.
	Mounts []*Mount
	// Kept and Memo are what servers leave for their successors.
	Kept map[string]*File
	Memo json.RawMessage
}

// Setup is the part of the state that a change replaces, and restores if it fails.
type Setup struct {
	Settings json.RawMessage
	// Installed is where a reload looks for the binary. Program is the one in use, which
	// may no longer be there.
	Installed string
	Program   *File
	// Stopped is set once the mounts only serve their remaining users.
	Stopped bool
}

// Mount is one connection to the kernel.
type Mount struct {
	Entry mounttable.Mount
	// Joined is set if another command made it than the one which started the keeper.
	Joined bool `json:",omitempty"`
	// Connection is for another keeper, and Lent for the server that gets it.
	Connection, Lent []*File
	Listeners        []*File
}

// File is an open file within a message.
type File struct {
	*os.File `json:"-"`
	// Index is its place among the descriptors that travel with the message.
	Index int
}

type kind string

// What a keeper sends.
const (
	kindOffer   kind = "offer"   // State, Purpose, and a Job that joins: get ready, and touch nothing yet.
	kindTake    kind = "take"    // State: the previous server has ended.
	kindMounted kind = "mounted" // State, with the new mount alone.
	kindInherit kind = "inherit" // State, and perhaps Job: be the keeper.
)

// What a server sends.
const (
	kindPrepared kind = "prepared" // Data: its settings.
	kindMount    kind = "mount"    // There is a version to mount.
	kindReady    kind = "ready"
	kindUpdating kind = "updating"
	kindUpdated  kind = "updated"
	kindEvent    kind = "event"                // Reply: a line of the log, progress, or why it gives up.
	kindKeep     kind = "keep"                 // Name, File. With no file, the name is dropped.
	kindMemo     kind = "memo"                 // Data.
	kindEnded    kind = "ended"                // Name: the device of a mount that the kernel has ended.
	kindReload        = kind(control.OpReload) // File: a client. Name: a program, if not the installed one.
	kindYield         = kind(control.OpYield)  // File: a client, which is another keeper.
)

// kindJoin brings a keeper a server's client, as File. The keeper then sends it to that
// client, which returns it with a Job. Events follow, and a kindMount that the client
// answers with kindMounted.
const kindJoin = kind(control.OpJoin)

// kindStop asks a keeper to stop, and tells a server that it has.
const kindStop kind = "stop"

type message struct {
	Kind    kind
	Purpose Purpose         `json:",omitempty"`
	Job     *Job            `json:",omitempty"`
	State   *State          `json:",omitempty"`
	Reply   *control.Reply  `json:",omitempty"`
	Name    string          `json:",omitempty"`
	Data    json.RawMessage `json:",omitempty"`
	File    *File           `json:",omitempty"`
}

// files returns every file within m.
func (m message) files() (files []*File) {
	if m.File != nil {
		files = append(files, m.File)
	}
	if m.State == nil {
		return files
	}
	if m.State.Program != nil {
		files = append(files, m.State.Program)
	}
	for _, mount := range m.State.Mounts {
		files = append(files, mount.files()...)
	}
	for _, file := range m.State.Kept {
		files = append(files, file)
	}
	return files
}

func (m *Mount) files() []*File { return slices.Concat(m.Connection, m.Lent, m.Listeners) }

// keep adds a file, or drops the name if that is nil.
func (s *State) keep(name string, file *File) {
	if old := s.Kept[name]; old != nil {
		_ = old.Close()
		delete(s.Kept, name)
	}
	if file == nil {
		return
	}
	if s.Kept == nil {
		s.Kept = map[string]*File{}
	}
	s.Kept[name] = file
}

func wrap(files []*os.File) (wrapped []*File) {
	for _, file := range files {
		wrapped = append(wrapped, &File{File: file})
	}
	return wrapped
}

func unwrap(wrapped []*File) (files []*os.File) {
	for _, file := range wrapped {
		files = append(files, file.File)
	}
	return files
}

func closeAll(files []*File) {
	for _, file := range files {
		_ = file.Close()
	}
}

func (s *State) dir() string {
	dir := ""
	for _, m := range s.Mounts {
		if dir == "" || !m.Joined {
			dir = m.Entry.Dir
		}
	}
	return dir
}
