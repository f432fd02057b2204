// Package cache keeps the generations of one repository on disk. It knows no
// format: each generation is a directory that its format fills, and becomes real
// when the state file that lists it is written. docs/cache.md gives the layout.
package cache

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// ImageFile is the name, in a generation's directory, of a file image. A complete
// SquashFS one also gets a link at the top of the cache.
const ImageFile = "image"

const (
	slotsDir    = "deltafs"
	defaultSlot = "default"
	stateFile   = "state.json"
	// lockWait covers a daemon that is still exiting after its unmount.
	lockWait = 3 * time.Second
)

// ErrLocked reports that another process uses the cache.
var ErrLocked = errors.New("in use by another deltafs process")

// Cache is one repository's part of a cache directory, locked for this process.
// It is safe for concurrent use.
type Cache struct {
	dir  string
	slot string
	lock io.Closer

	writing sync.Mutex // orders updates, which wait for the disk
	mu      sync.Mutex
	state   State
}

// Open locks the repository called name in dir, creating it if need be. An empty
// name means the only repository there. A cache of a newer release is refused
// and left as it is.
func Open(dir, name string) (*Cache, error) {
	c, err := open(dir, name)
	if err != nil {
		return nil, fmt.Errorf("cache %s: %w", dir, err)
	}
	return c, nil
}

func open(dir, name string) (*Cache, error) {
	dir, err := abspath.Of(dir)
	if err != nil {
		return nil, err
	}
	slot, err := chooseSlot(filepath.Join(dir, slotsDir), name)
	if err != nil {
		return nil, err
	}
	if _, err := readState(slot); err != nil {
		return nil, err
	}
	c := &Cache{dir: dir, slot: slot}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(c.generationsDir(), 0o700); err != nil {
		return nil, err
	}
	if c.lock, err = lockDir(slot); err != nil {
		return nil, err
	}
	if c.state, err = readState(slot); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	durable.RemoveLeftovers(slot)
	c.linkImages(c.state)
	return c, nil
}

// chooseSlot finds a repository's directory whether or not it was named when it
// was first fetched.
func chooseSlot(parent, name string) (string, error) {
	unnamed := filepath.Join(parent, defaultSlot)
	if name != "" {
		state, _ := readState(unnamed)
		current, ok := state.Find(state.Current)
		if !ok && len(state.Generations) > 0 { // Only fixed mounts have used it.
			current = state.Generations[0]
		}
		if current.Name == name {
			return unnamed, nil
		}
		return filepath.Join(parent, "name-"+url.PathEscape(name)), nil
	}
	used, _ := filepath.Glob(filepath.Join(globEscape(parent), "*", stateFile))
	if _, err := os.Stat(filepath.Join(unnamed, stateFile)); err == nil || len(used) == 0 {
		return unnamed, nil
	}
	if len(used) > 1 {
		return "", errors.New("it holds several repositories; choose one with --name")
	}
	return filepath.Dir(used[0]), nil
}

// lockDir opens the directory anew at each try, since its holder may be removing it.
func lockDir(dir string) (io.Closer, error) {
	for deadline := time.Now().Add(lockWait); ; time.Sleep(10 * time.Millisecond) {
		f, err := tryLock(dir, unix.LOCK_EX)
		if !errors.Is(err, ErrLocked) {
			return f, err
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w (a sync, a mount, or a detached mount with files still open); wait, or choose another --cache", err)
		}
	}
}

func readState(slot string) (State, error) {
	path := filepath.Join(slot, stateFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return State{FormatVersion: formatPlain}, nil
	}
	if err != nil {
		return State{}, err
	}
	state, err := parseState(data)
	if err != nil {
		return State{}, fmt.Errorf("%s: %w", path, err)
	}
	return state, nil
}

func parseState(data []byte) (State, error) {
	var state State
	// A newer release may give other fields new types, so its version counts
	// even when the rest does not decode.
	err := json.Unmarshal(data, rawpath.JSON(&state))
	if state.FormatVersion > formatReferences {
		return State{}, fmt.Errorf("written by a newer deltafs (cache format %d, this one reads %d); upgrade, or choose another --cache",
			state.FormatVersion, formatReferences)
	}
	if err == nil && state.FormatVersion < formatPlain {
		err = errors.New("no cache format is given")
	}
	for _, gen := range state.Generations {
		if !gen.Key.valid() {
			err = fmt.Errorf("invalid generation %q", gen.Key)
		}
	}
	if err != nil {
		return State{}, fmt.Errorf("damaged (%w); remove it to start afresh", err)
	}
	return state, nil
}

// Close releases the lock.
func (c *Cache) Close() error { return c.lock.Close() }

// Dir returns the directory that was opened.
func (c *Cache) Dir() string { return c.dir }

// GenerationDir returns the directory for a generation's files. It may not exist.
func (c *Cache) GenerationDir(key Key) string { return filepath.Join(c.generationsDir(), string(key)) }

// StoreDir returns the directory for content that generations share. It may not exist.
func (c *Cache) StoreDir() string { return filepath.Join(c.slot, "store") }

// KeysDir returns the directory for refreshed keys. It may not exist.
func (c *Cache) KeysDir() string { return filepath.Join(c.slot, "keys") }

func (c *Cache) generationsDir() string { return filepath.Join(c.slot, "generations") }

// State returns a copy of the state.
func (c *Cache) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.clone()
}

// Update durably changes the state. On an error it stays as it was. The files
// within a new generation's directory must already be synced.
func (c *Cache) Update(change func(*State)) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	before, after := c.State(), c.State()
	change(&after)
	if after.FormatVersion = formatPlain; len(after.References) > 0 {
		after.FormatVersion = formatReferences
	}
	if err := c.syncNewDirs(before, after); err != nil {
		return err
	}
	data, err := json.MarshalIndent(rawpath.JSON(after), "", "  ")
	if err != nil {
		return err
	}
	if err := durable.WriteFile(filepath.Join(c.slot, stateFile), append(data, '\n'), 0o600); err != nil {
		return err
	}
	c.mu.Lock()
	c.state = after
	c.mu.Unlock()
	c.linkImages(after)
	for _, gen := range before.Generations {
		if _, kept := after.Find(gen.Key); !kept {
			c.unlinkImage(gen)
		}
	}
	return nil
}

// syncNewDirs makes the names that lead to new generations durable before the
// state refers to them.
func (c *Cache) syncNewDirs(before, after State) error {
	var dirs []string
	for _, gen := range after.Generations {
		if _, known := before.Find(gen.Key); !known {
			dirs = append(dirs, c.GenerationDir(gen.Key), c.generationsDir())
		}
	}
	if len(before.Generations) == 0 {
		dirs = append(dirs, c.slot, filepath.Dir(c.slot), c.dir)
	}
	for _, dir := range dirs {
		if err := durable.Sync(dir); err != nil {
			return err
		}
	}
	return nil
}

// Sweep removes the directories that the state does not list, except those that
// spare asks for: generations still open, and work that can be resumed.
func (c *Cache) Sweep(spare func(Key) bool) error {
	entries, err := os.ReadDir(c.generationsDir())
	state := c.State()
	for _, entry := range entries {
		key := Key(entry.Name())
		if _, listed := state.Find(key); key.valid() && !listed && !spare(key) {
			err = errors.Join(err, os.RemoveAll(c.GenerationDir(key)))
		}
	}
	return err
}
